package auth

import (
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/wallclock"
)

// withToken returns a copy of a for one of the user's named tokens, with a caller that names the token.
// It is made beforehand, so that a request allocates nothing.
func (a *account) withToken(token policy.NamedToken) *account {
	caller := *a.caller
	caller.TokenName = token.Name
	caller.Expires = token.ExpiresAt.Time
	return &account{user: a.user, caller: &caller}
}

// refusal returns why a right credential of this account is refused, or "" if it is not.
func (a *account) refusal() traffic.AuthError {
	switch expires := a.caller.Expires; {
	case a.user.Disabled:
		return traffic.UserDisabled
	case !expires.IsZero() && !wallclock.Now().Before(expires):
		return traffic.TokenExpired
	}
	return ""
}

// ifAdmitted returns a, or nil if a is nil or is refused.
func (a *account) ifAdmitted() *account {
	if a == nil || a.refusal() != "" {
		return nil
	}
	return a
}

// tokenOwner returns the user whom a token or an issued key with this hash lets in, or nil.
func (d *Directory) tokenOwner(sum digest) *account {
	return d.noteUse(d.tokenHolder(sum).ifAdmitted())
}

// tokenHolder also finds a disabled user, and a named token that has expired. Both can be
// valid again after an edit, so they must not reach a backend or a provider either.
func (d *Directory) tokenHolder(sum digest) *account {
	if a := find(d.byToken, sum); a != nil || d.state.Len(policy.KindKey) == 0 {
		return a
	}
	if key, user := d.state.KeyFor(sum, wallclock.Now()); user != nil {
		return d.issued.accountFor(key, d.accounts.At(user.Name))
	}
	return nil
}

// Knows reports whether token is a user's token or live issued key, even one that is refused.
func (d *Directory) Knows(token string) bool { return d.tokenHolder(Hash(token)) != nil }

// WhyRefused returns why a token that the directory knows is refused. It returns "" for any other token.
func (d *Directory) WhyRefused(token string) traffic.AuthError {
	if a := d.tokenHolder(Hash(token)); a != nil {
		return a.refusal()
	}
	return ""
}
