package upstream

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/authd-proxy/authd/proxy/internal/session"
)

// A sticky cookie holds one token for each backend that uses its name, joined by tokenSeparator.
const (
	tokenSize      = 16
	tokenSeparator = "."
	maxTokens      = 16
	maxCookieSize  = maxTokens * (tokenSize + len(tokenSeparator))
)

func newServer(s *settings, name, address string) *server {
	keyed := hmac.New(sha256.New, s.salt)
	keyed.Write([]byte("sticky\x00" + s.Name + "\x00" + name))
	// The seed has no salt, so that two clusters in front of the same caches hash a request to the same server.
	seed := sha256.Sum256([]byte(name))
	return &server{
		name: name, identity: &session.Server{Name: name, Address: address},
		cookie: hex.EncodeToString(keyed.Sum(nil)[:tokenSize/2]), seed: binary.BigEndian.Uint64(seed[:]),
	}
}

// hintsFor returns the sticky cookie, the stick table's key and the hash that tie a request to one server. A
// request with no value to hash is balanced by round robin.
func (s *settings) hintsFor(r *Request) (hints pickHints) {
	if s.StickyCookie != nil {
		hints.cookie = cookieValue(r.Header, s.StickyCookie.Name)
		hints.cookie = hints.cookie[:min(len(hints.cookie), maxCookieSize)]
	}
	hints.stick = s.stick.hintFor(r)
	var value string
	switch s.hashSource {
	case "":
		return hints
	case "ip":
		address := r.ClientAddr.As16()
		hints.hash = hashOf(address[:])
		hints.hashed = r.ClientAddr.IsValid()
		return hints
	case "path":
		value = r.Path
	case "query":
		value = argumentValue(r.Query, s.hashName)
	case "cookie":
		value = cookieValue(r.Header, s.hashName)
	case "header":
		value = r.Header.Get(s.hashName)
		if s.hashName == "Host" {
			value = strings.ToLower(r.Host)
		}
	}
	hints.hash = hashOf(value)
	hints.hashed = value != ""
	return hints
}

// setStickyCookie adds the cookie that names the server which answered, unless the client sent that same cookie.
func (x *Exchange) setStickyCookie(hints *pickHints, header http.Header) {
	sticky := x.attempt.settings.StickyCookie
	sv := x.attempt.server
	if sticky == nil || hints.names(sv) {
		return
	}
	tokens := append(x.pool.otherBackendsTokens(hints.cookie), sv.cookie)
	cookie := http.Cookie{
		Name: sticky.Name, Value: strings.Join(tokens, tokenSeparator), Path: "/", HttpOnly: true, Secure: x.Request.Secure, SameSite: http.SameSiteLaxMode,
		MaxAge: int((time.Duration(sticky.MaxAge) + time.Second - 1) / time.Second),
	}
	header.Add("Set-Cookie", cookie.String())
}

// names reports whether the client's sticky cookie names sv.
func (hints *pickHints) names(sv *server) bool { return strings.Contains(hints.cookie, sv.cookie) }

// otherBackendsTokens returns the tokens of a cookie that must survive when this pool sets it, oldest first.
func (p *Pool) otherBackendsTokens(cookie string) []string {
	if !p.sharesCookie.Load() {
		return nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	tokens := slices.DeleteFunc(strings.Split(cookie, tokenSeparator), func(token string) bool {
		_, err := hex.DecodeString(token)
		return err != nil || len(token) != tokenSize || slices.ContainsFunc(p.servers, func(sv *server) bool { return sv.cookie == token })
	})
	return tokens[max(0, len(tokens)-(maxTokens-1)):]
}

// noteSharedCookies tells each pool whether another has a sticky cookie of the same name. ps.mu must be held.
func (ps *Pools) noteSharedCookies() {
	users := map[string][]*Pool{}
	for _, pool := range ps.named {
		if sticky := pool.settings.Load().StickyCookie; sticky != nil {
			users[sticky.Name] = append(users[sticky.Name], pool)
		}
	}
	for _, pools := range users {
		for _, pool := range pools {
			pool.sharesCookie.Store(len(pools) > 1)
		}
	}
}

func cookieValue(header http.Header, name string) string {
	for _, line := range header["Cookie"] {
		for pair := range strings.SplitSeq(line, ";") {
			if key, value, _ := strings.Cut(strings.TrimSpace(pair), "="); key == name {
				return value
			}
		}
	}
	return ""
}

func argumentValue(query, name string) string {
	for argument := range strings.SplitSeq(query, "&") {
		if argumentName(argument) == name {
			_, value, _ := strings.Cut(argument, "=")
			return unescape(value)
		}
	}
	return ""
}

// hashOf is FNV-1a. It must be the same on every node and in every release.
func hashOf[T string | []byte](value T) uint64 {
	hash := uint64(14695981039346656037)
	for i := range len(value) {
		hash = (hash ^ uint64(value[i])) * 1099511628211
	}
	return mix(hash)
}

// mix is SplitMix64's finaliser, which spreads each bit over all.
func mix(z uint64) uint64 {
	z = (z ^ z>>30) * 0xbf58476d1ce4e5b9
	z = (z ^ z>>27) * 0x94d049bb133111eb
	return z ^ z>>31
}
