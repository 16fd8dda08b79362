package proxy

import (
	"cmp"
	"crypto/rand"
	"encoding/hex"
	"net/http"
	"strings"

	"github.com/authd-proxy/authd/internal/policy"
)

// assignID gives the request its id, if ids are configured.
func (d *decision) assignID() {
	if d.tables == nil || d.tables.config.RequestID == nil {
		return
	}
	from := d.tables.config.RequestID.KeepFrom
	if from == policy.IDFromAnyone || (from != policy.IDFromNobody && d.peerTrusted) {
		if given := d.Request.Header[d.idHeader()]; len(given) == 1 && isValidRequestID(given[0]) {
			d.RequestID = strings.Clone(given[0])
			return
		}
	}
	var random [16]byte
	_, _ = rand.Read(random[:]) // it never fails
	d.RequestID = hex.EncodeToString(random[:])
}

func (d *decision) idHeader() string {
	return string(cmp.Or(d.tables.config.RequestID.Header, "X-Request-Id"))
}

// isValidRequestID reports whether id is short, and needs no escaping in any header, log or page.
func isValidRequestID(id string) bool {
	const maxLength = 128
	return id != "" && len(id) <= maxLength && !strings.ContainsFunc(id, func(r rune) bool {
		return (r < '0' || r > '9') && (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && !strings.ContainsRune("-_.:;=+/@|", r)
	})
}

func (d *decision) addID(header http.Header) {
	if d.RequestID != "" {
		header[d.idHeader()] = []string{d.RequestID}
	}
}
