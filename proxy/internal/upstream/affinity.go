package upstream

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"net/http"
	"strings"
	"time"
)

func newServer(s *settings, name string) *server {
	keyed := hmac.New(sha256.New, s.salt)
	keyed.Write([]byte("sticky\x00" + s.Name + "\x00" + name))
	// The seed has no salt, so that two clusters in front of the same caches hash a request to the same server.
	seed := sha256.Sum256([]byte(name))
	return &server{name: name, cookie: hex.EncodeToString(keyed.Sum(nil)[:8]), seed: binary.BigEndian.Uint64(seed[:])}
}

// hintsFor returns the sticky cookie and the hash that tie a request to one server. A
// request with no value to hash is balanced by round robin.
func (s *settings) hintsFor(r *Request) (hints pickHints) {
	if s.StickyCookie != nil {
		hints.cookie = cookieValue(r.Header, s.StickyCookie.Name)
	}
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
	if sticky == nil || hints.cookie == sv.cookie {
		return
	}
	cookie := http.Cookie{
		Name: sticky.Name, Value: sv.cookie, Path: "/", HttpOnly: true, Secure: x.Request.Secure, SameSite: http.SameSiteLaxMode,
		MaxAge: int((time.Duration(sticky.MaxAge) + time.Second - 1) / time.Second),
	}
	header.Add("Set-Cookie", cookie.String())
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
