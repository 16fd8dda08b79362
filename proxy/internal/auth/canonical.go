package auth

import (
	"encoding/base64"
	"strings"
	"unicode"
)

// CanonicalCredential returns the usual spelling of the value of a header such as Authorization:
// "Bearer TOKEN" or "Basic BASE64". All the values that prove a caller by the same secret give the same
// result. takesBareToken says that a provider also reads the header, and needs no scheme.
// It allocates nothing for a value that is spelled in the usual way.
func CanonicalCredential(value string, takesBareToken bool) string {
	scheme, rest := cutScheme(value)
	switch {
	case strings.EqualFold(scheme, "Basic"):
		return canonicalBasic(value, rest)
	case isTokenScheme(scheme) || (takesBareToken && value != ""):
		return withScheme(value, "Bearer ", CanonicalToken(value))
	}
	return value
}

// CanonicalToken returns the token in a header's value, without its scheme.
func CanonicalToken(value string) string {
	for {
		scheme, rest := cutScheme(value)
		if !isTokenScheme(scheme) || rest == "" {
			return canonicalJWT(value)
		}
		value = rest
	}
}

// cutScheme splits at any blanks, as many backends do.
func cutScheme(value string) (scheme, rest string) {
	end := strings.IndexFunc(value, unicode.IsSpace)
	if end < 0 {
		return value, ""
	}
	return value[:end], strings.TrimSpace(value[end:])
}

func isTokenScheme(scheme string) bool {
	return strings.EqualFold(scheme, "Bearer") || strings.EqualFold(scheme, "Token")
}

// withScheme returns scheme+text, which is usually value itself.
func withScheme(value, scheme, text string) string {
	if rest, found := strings.CutPrefix(value, scheme); found && rest == text {
		return value
	}
	return scheme + text
}

func canonicalBasic(value, encoded string) string {
	var text, decoded [usualCredentialSize]byte
	pair, err := base64.RawStdEncoding.AppendDecode(decoded[:0], appendBase64Digits(text[:0], encoded))
	if err != nil || len(pair) == 0 {
		return value
	}
	if last := len(pair) - 1; pair[last] == ':' {
		// This is a token that is sent as the user name.
		return "Bearer " + CanonicalToken(string(pair[:last]))
	}
	// Decoding ignores the spare bits of the last character, so up to 16 texts give one pair.
	if again := base64.StdEncoding.AppendEncode(text[:0], pair); string(again) != encoded {
		encoded = string(again)
	}
	return withScheme(value, "Basic ", encoded)
}

// appendBase64Digits appends what a lenient decoder reads of encoded. Such a decoder needs no padding,
// takes both alphabets, and skips any other character.
func appendBase64Digits(digits []byte, encoded string) []byte {
	encoded, _, _ = strings.Cut(encoded, "=")
	for i := range len(encoded) {
		switch c := encoded[i]; {
		case 'A' <= c && c <= 'Z', 'a' <= c && c <= 'z', '0' <= c && c <= '9', c == '+', c == '/':
			digits = append(digits, c)
		case c == '-':
			digits = append(digits, '+')
		case c == '_':
			digits = append(digits, '/')
		}
	}
	if len(digits)%4 == 1 {
		// One digit is less than a byte.
		return digits[:len(digits)-1]
	}
	return digits
}

// canonicalJWT clears the padding and the spare bits of a JWT's signature, which can change while
// the token stays valid. It returns any other token as it is.
func canonicalJWT(token string) string {
	if !strings.HasPrefix(token, "eyJ") || strings.Count(token, ".") != 2 {
		return token
	}
	const alphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_"
	token = strings.TrimRight(token, "=")
	last := len(token) - 1
	signatureBits := 6 * (last - strings.LastIndexByte(token, '.'))
	spare := 1<<(signatureBits%8) - 1
	if digit := strings.IndexByte(alphabet, token[last]); digit >= 0 && digit&spare != 0 {
		return token[:last] + string(alphabet[digit&^spare])
	}
	return token
}
