package upstream

import (
	"crypto/sha256"
	"encoding/binary"
	"net/http"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/proxy/internal/sticky"
)

// stickRule is a backend's stick_table block, compiled.
type stickRule struct {
	table        *sticky.Table
	source, name string
	// secret begins the text of each key.
	secret [sha256.Size]byte
}

// stickHint is a request's place in a stick table. table is nil if the request has none.
type stickHint struct {
	table *sticky.Table
	key   sticky.Key
}

// Join shares the stick tables with the other nodes of the cluster.
func (ps *Pools) Join(peers traffic.Peers) { ps.stickTables.Join(peers) }

// stickRuleFor returns nil for a backend with no stick table, and drops the one that it may have had.
func (ps *Pools) stickRuleFor(s *settings) *stickRule {
	if s.StickTable == nil {
		ps.stickTables.Drop(s.Name)
		return nil
	}
	rule := &stickRule{table: ps.stickTables.Open(s.Name), secret: sha256.Sum256([]byte("stick\x00" + s.StickTable.On + "\x00" + string(s.salt)))}
	rule.table.SetBounds(int(s.StickTable.MaxEntries), time.Duration(s.StickTable.MaxAge))
	rule.source, rule.name, _ = strings.Cut(s.StickTable.On, ":")
	if rule.source == "header" {
		rule.name = http.CanonicalHeaderKey(rule.name)
	}
	return rule
}

// hintFor waits for the other nodes if this one does not know the client. rule may be nil.
func (rule *stickRule) hintFor(r *Request) stickHint {
	if rule == nil {
		return stickHint{}
	}
	value := rule.valueIn(r)
	if value == "" {
		return stickHint{}
	}
	hint := stickHint{rule.table, rule.key(value)}
	hint.table.Fetch(r.Context, hint.key)
	return hint
}

func (rule *stickRule) valueIn(r *Request) string {
	switch {
	case rule.source == "cookie":
		return strings.Trim(cookieValue(r.Header, rule.name), `"`)
	case rule.source == "header" && rule.name == "Host":
		return strings.ToLower(r.Host)
	case rule.source == "header":
		return r.Header.Get(rule.name)
	case r.ClientAddr.IsValid():
		return r.ClientAddr.String()
	}
	return ""
}

func (rule *stickRule) key(value string) sticky.Key {
	var buffer [256]byte
	sum := sha256.Sum256(append(append(buffer[:0], rule.secret[:]...), value...))
	return sticky.Key{binary.BigEndian.Uint64(sum[:]), binary.BigEndian.Uint64(sum[8:])}
}

// tabledServer returns the server that the stick table has for the request, or nil. p.mu must be held.
func (p *Pool) tabledServer(hint stickHint) *server {
	if hint.table == nil {
		return nil
	}
	if seed, found := hint.table.Server(hint.key); found {
		for _, sv := range p.servers {
			if sv.seed == seed {
				return sv
			}
		}
	}
	return nil
}

// remember ties the client to sv, which may be nil. It is called under the pool's mutex, together with the
// choice, so that a client's first requests all get one server even if they come at once.
func (hint stickHint) remember(sv *server) (moved sticky.Delivery) {
	if hint.table == nil || sv == nil {
		return nil
	}
	return hint.table.Use(hint.key, sv.seed)
}

// learnCookie ties the application's cookie, if the response sets it, to the server that answered.
func (x *Exchange) learnCookie(header http.Header) {
	rule := x.attempt.settings.stick
	if rule == nil || rule.source != "cookie" {
		return
	}
	for _, line := range header["Set-Cookie"] {
		pair, _, _ := strings.Cut(line, ";")
		name, value, _ := strings.Cut(pair, "=")
		value = strings.Trim(strings.TrimSpace(value), `"`)
		if strings.TrimSpace(name) == rule.name && value != "" {
			rule.table.Use(rule.key(value), x.attempt.server.seed).Wait(x.Request.Context)
		}
	}
}
