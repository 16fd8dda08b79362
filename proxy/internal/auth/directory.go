package auth

import (
	"crypto/sha256"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/keyuse"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/pace"
	"github.com/authd-proxy/authd/internal/persistent"
	"github.com/authd-proxy/authd/internal/policy"
)

type digest = [sha256.Size]byte

// Directory is the users of one version of the policy, indexed by their credentials. It never changes.
type Directory struct {
	state     *policy.State
	passwords *Passwords
	// headers are where Basic and Bearer credentials are read, in order.
	headers []string

	accounts persistent.Map[*account]
	// byToken and byHeaderValue are keyed by a digest, and bySubject by subjectKey.
	byToken       persistent.Map[*account]
	byHeaderValue persistent.Map[*account]
	bySubject     persistent.Map[*account]
	// byLogin has each login's users by name.
	byLogin persistent.Map[persistent.List[*account]]
	// decoys holds every user's password, by the digest of the user's name. A password for an unknown
	// login is checked against one of them, so that timing does not reveal which logins exist.
	decoys  persistent.Map[*storedPassword]
	expired *expiredKeys
	issued  *issuedKeys
}

// account is one version of a user.
type account struct {
	user   *policy.User
	caller *traffic.Caller
	// password is nil for a user who has none.
	password *storedPassword
	// key is set for the account of an issued key.
	key *policy.Key
}

// NewDirectory indexes the users of state. It shares with previous, which may be nil, those that have not changed.
func NewDirectory(state *policy.State, passwords *Passwords, previous *Directory) *Directory {
	if previous == nil {
		previous = &Directory{issued: &issuedKeys{uses: keyuse.NewLog()}}
	}
	d := *previous
	d.state = state
	d.passwords = passwords
	d.expired = previous.rememberExpiredKeys(state)
	d.headers = credentialHeaders(state)
	// A credential may have moved to another user, so all removals come first.
	removed, added := policy.Changed[*policy.User](previous.state, state)
	batch := new(persistent.Batch)
	for _, user := range removed {
		d.remove(batch, user)
	}
	for _, user := range added {
		pace.Yield()
		d.add(batch, newAccount(user, previous.accounts.At(user.Name)))
	}
	return &d
}

func credentialHeaders(state *policy.State) []string {
	config := policy.Get[*policy.ProxyConfig](state, "")
	if config == nil || len(config.CredentialHeaders) == 0 {
		return []string{"Authorization"}
	}
	var headers []string
	for _, name := range config.CredentialHeaders {
		if !slices.Contains(headers, string(name)) {
			headers = append(headers, string(name))
		}
	}
	return headers
}

func newAccount(user *policy.User, old *account) *account {
	a := &account{user: user, caller: traffic.NewCaller("", user.Name)}
	a.caller.Namespace = user.Namespace
	a.caller.Roles = user.Roles
	switch {
	case user.PasswordHash == "":
	case old != nil && old.user.PasswordHash == user.PasswordHash:
		a.password = old.password
	default:
		a.password = &storedPassword{hash: string(user.PasswordHash)}
	}
	return a
}

// Owner returns the user who has this token or live issued key. Both are nil if there is none.
func (d *Directory) Owner(token string) (*traffic.Caller, *policy.User) {
	if a := d.tokenOwner(Hash(token)); a != nil {
		return a.caller, a.user
	}
	return nil, nil
}

// HoldsToken reports whether a header's value is a user's token or live issued key, with any scheme or none.
func (d *Directory) HoldsToken(value string) bool {
	if len(value) > maxCredentialSize || !d.HasUsers() {
		return false
	}
	if sum := Hash(value); find(d.byHeaderValue, sum) != nil || d.tokenHolder(sum) != nil {
		return true
	}
	token, found := d.tokenIn(value)
	return found && d.Knows(token)
}

// tokenIn returns the token in a header's value that has a scheme.
func (d *Directory) tokenIn(value string) (token string, found bool) {
	if token, found := d.TokenAsPassword(value); found {
		return token, true
	}
	scheme, rest := cutScheme(value)
	if strings.EqualFold(scheme, "Basic") {
		scheme, rest = cutScheme(canonicalBasic(value, rest))
	}
	return rest, isTokenScheme(scheme)
}

// HasNamespace reports whether a caller can belong to the namespace.
func (d *Directory) HasNamespace(name string) bool {
	return name == "" || policy.Get[*policy.Namespace](d.state, name) != nil
}

// HasUsers reports whether any user exists.
func (d *Directory) HasUsers() bool { return d.accounts.Len() > 0 }

// Headers returns the names of the headers that carry Basic and Bearer credentials.
func (d *Directory) Headers() []string { return d.headers }

// Assume returns the identity that the user called name would have, which is anonymous if there is no such user.
func (d *Directory) Assume(name string) Identity {
	if a := d.accounts.At(name); a != nil {
		return Identity{Caller: a.caller, User: a.user}
	}
	return Identity{}
}
