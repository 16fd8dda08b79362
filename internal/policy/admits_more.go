package policy

import (
	"slices"
	"time"
)

// AdmitsMore reports whether after accepts a credential that before, which may be nil, does not, or accepts one for longer.
// It also knows the credentials that are no secret, such as a certificate's subject.
func AdmitsMore(before, after Object) bool {
	if outlasts(before, after) {
		return true
	}
	user, isUser := after.(*User)
	if !isUser {
		return before == nil && slices.Contains(providerKinds, after.Kind())
	}
	had := map[string]bool{}
	if old, existed := before.(*User); existed {
		if old.Disabled && !user.Disabled {
			// Even a user with no credential of their own may have issued keys.
			return true
		}
		for _, credential := range old.uniqueKeys() {
			had[credential.key] = true
		}
	}
	return slices.ContainsFunc(user.uniqueKeys(), func(credential uniqueKey) bool { return !had[credential.key] })
}

// outlasts reports whether a token that expires in before does so later in after, or never.
func outlasts(before, after Object) bool {
	old := tokenExpiries(before)
	for token, expiry := range tokenExpiries(after) {
		if was := old[token]; !was.IsZero() && (expiry.IsZero() || expiry.After(was)) {
			return true
		}
	}
	return false
}

// tokenExpiries returns when each token of object, which may be nil, expires. The zero time is never.
func tokenExpiries(object Object) map[Token]time.Time {
	expiries := map[Token]time.Time{}
	switch o := object.(type) {
	case *User:
		for _, token := range o.Tokens {
			expiries[token] = time.Time{}
		}
		for _, token := range o.NamedTokens {
			expiries[Token(token.SHA256)] = token.ExpiresAt.Time
		}
	case *APIKeyAuth:
		for _, credential := range o.Credentials {
			expiries[credential.Key] = credential.ExpiresAt.Time
		}
	}
	return expiries
}
