package provider

import (
	"crypto"
	"encoding/base64"
	"encoding/json"
	"slices"
	"strings"

	"github.com/golang-jwt/jwt/v5"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
)

// signedToken is a JWT in compact form, taken apart and not yet verified.
type signedToken struct {
	// Of the header, only these are read. A key that it carries or points to is ignored.
	algorithm policy.Algorithm
	keyID     string
	mediaType string

	payload   []byte
	signature []byte
	// signed is the header and the payload exactly as they were sent. AWS's load
	// balancer pads them, and its signature covers the padding.
	signed string
}

// parseSignedToken refuses an algorithm that is not allowed, and any critical extension.
func parseSignedToken(token string, allowed []policy.Algorithm) (*signedToken, traffic.AuthError) {
	segments := strings.SplitN(token, ".", 4)
	if len(segments) != 3 {
		return nil, traffic.MalformedToken
	}
	var decoded [3][]byte
	for i, segment := range segments {
		var ok bool
		decoded[i], ok = decodeSegment(segment)
		if !ok {
			return nil, traffic.MalformedToken
		}
	}
	// A map, because a struct would also take "ALG" for "alg".
	var header map[string]json.RawMessage
	if json.Unmarshal(decoded[0], &header) != nil || header["crit"] != nil || header["b64"] != nil {
		return nil, traffic.MalformedToken
	}
	t := &signedToken{
		algorithm: policy.Algorithm(textOf(header["alg"])),
		keyID:     textOf(header["kid"]),
		mediaType: textOf(header["typ"]),
		payload:   decoded[1],
		signature: decoded[2],
		signed:    token[:strings.LastIndexByte(token, '.')],
	}
	if !slices.Contains(allowed, t.algorithm) {
		return nil, traffic.WrongAlgorithm
	}
	return t, ""
}

// decodeSegment takes base64url with full padding or none. It refuses every other
// spelling of the same bytes, each of which would be one more copy of a valid token.
func decodeSegment(segment string) ([]byte, bool) {
	encoding := base64.RawURLEncoding
	if strings.HasSuffix(segment, "=") {
		encoding = base64.URLEncoding
	}
	data, err := encoding.Strict().DecodeString(segment)
	return data, err == nil && !strings.ContainsAny(segment, "\r\n")
}

// textOf returns a JSON string's text, or "" for any other value.
func textOf(value json.RawMessage) (text string) {
	_ = json.Unmarshal(value, &text)
	return text
}

// verifiedBy takes a public key, or the bytes of a shared secret.
func (t *signedToken) verifiedBy(key crypto.PublicKey) bool {
	return jwt.GetSigningMethod(string(t.algorithm)).Verify(t.signed, t.signature, key) == nil
}
