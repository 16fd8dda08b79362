package provider

import (
	"crypto/sha256"
	"crypto/tls"
	"encoding/base64"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/observe/traffic"
)

// otherTokenTypes are the tokens that an issuer signs, or reports as active, and that must not open an API.
var otherTokenTypes = []string{"id", "idtoken", "rt", "offline", "logout"}

// isAccessToken reads the claims in which issuers state a token's type, and the typ of a JWT's header.
// Many issuers state none, so a token that says nothing counts as an access token.
func (s *tokenInfo) isAccessToken(mediaType string) bool {
	stated := slices.Concat([]string{mediaType}, s.claims["typ"], s.claims["token_use"], s.claims["token_type"])
	return !slices.ContainsFunc(stated, func(name string) bool {
		// As in "ID", "application/id_token+jwt" or "urn:ietf:params:oauth:token-type:id_token".
		name = strings.TrimSuffix(strings.ToLower(name[strings.LastIndexAny(name, "/:")+1:]), "+jwt")
		name = strings.NewReplacer("_", "", "-", "", " ", "").Replace(name)
		return strings.Contains(name, "refresh") || slices.Contains(otherTokenTypes, name)
	})
}

// provesBinding reports whether the client has shown every key that the token's cnf claim names.
// The only proof that authd can check is a client certificate (RFC 8705), so a DPoP token fails.
func provesBinding(claims traffic.Claims, connection *tls.ConnectionState) bool {
	// An issuer may state the type and leave cnf out.
	isDPoP := func(name string) bool { return strings.EqualFold(name, "DPoP") }
	if slices.ContainsFunc(claims["token_type"], isDPoP) || slices.ContainsFunc(claims["typ"], isDPoP) {
		return false
	}
	opaque, bound := claims["cnf"]
	if !bound {
		return true
	}
	var shown []string
	if connection != nil && len(connection.PeerCertificates) > 0 {
		sum := sha256.Sum256(connection.PeerCertificates[0].Raw)
		shown = []string{base64.RawURLEncoding.EncodeToString(sum[:])}
	}
	for name, values := range claims {
		if strings.HasPrefix(name, "cnf.") && (name != "cnf.x5t#S256" || shown == nil || !slices.Equal(values, shown)) {
			return false
		}
	}
	return len(opaque) == 0
}
