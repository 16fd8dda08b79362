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
func (x *exchange) assignID() {
	if x.tables == nil || x.tables.config.RequestID == nil {
		return
	}
	from := x.tables.config.RequestID.KeepFrom
	if from == policy.IDFromAnyone || (from != policy.IDFromNobody && x.peerTrusted) {
		if given := x.Request.Header[x.idHeader()]; len(given) == 1 && isValidRequestID(given[0]) {
			x.RequestID = strings.Clone(given[0])
			return
		}
	}
	var random [16]byte
	_, _ = rand.Read(random[:]) // it never fails
	x.RequestID = hex.EncodeToString(random[:])
}

func (x *exchange) idHeader() string {
	return string(cmp.Or(x.tables.config.RequestID.Header, "X-Request-Id"))
}

// isValidRequestID reports whether id needs no escaping in any header, log or page.
func isValidRequestID(id string) bool {
	const maxLength = 128
	return id != "" && len(id) <= maxLength && !strings.ContainsFunc(id, func(r rune) bool {
		return (r < '0' || r > '9') && (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && !strings.ContainsRune("-_.:;=+/@|", r)
	})
}

func (x *exchange) addID(header http.Header) {
	if x.RequestID != "" {
		header[x.idHeader()] = []string{x.RequestID}
	}
}
