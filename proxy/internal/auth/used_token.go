package auth

// TokenIn returns the token in the value of a header such as Authorization, or "" if it has none.
func TokenIn(value string) string {
	if scheme, token := cutScheme(CanonicalCredential(value, false)); isTokenScheme(scheme) {
		return token
	}
	return ""
}
