package auth

import (
	"crypto/sha256"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/keyuse"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
)

type digest = [sha256.Size]byte

// Directory is the users of one version of the policy, indexed by their credentials. It never changes.
type Directory struct {
	state     *policy.State
	passwords *Passwords
	// headers are where Basic and Bearer credentials are read, in order.
	headers []string

	accounts      map[string]*account
	byToken       map[digest]*account
	byHeaderValue map[digest]*account
	byLogin       map[string][]*account
	bySubject     map[policy.Subject]*account
	// decoys holds every user's password hash. A password for an unknown login is checked against
	// one of them, so that timing does not reveal which logins exist.
	decoys  []string
	expired *expiredKeys
	issued  *issuedKeys
}

// account is one version of a user.
type account struct {
	user                 *policy.User
	caller               *traffic.Caller
	tokens, headerValues []digest
	// password is nil for a user who has none.
	password *storedPassword
	// named has an account for each named token, which holds only that token.
	named []*account
	// key is set for the account of an issued key.
	key *policy.Key
}

// NewDirectory indexes the users of state. It reuses what it can of previous, which may be nil.
func NewDirectory(state *policy.State, passwords *Passwords, previous *Directory) *Directory {
	if previous == nil {
		previous = &Directory{issued: &issuedKeys{uses: keyuse.NewLog()}}
	}
	expired := previous.rememberExpiredKeys(state)
	if state.Same(previous.state, policy.KindUser, policy.KindProxyConfig) {
		same := *previous
		same.state = state
		same.expired = expired
		return &same
	}
	d := &Directory{
		state:         state,
		passwords:     passwords,
		expired:       expired,
		issued:        previous.issued,
		headers:       credentialHeaders(state),
		accounts:      make(map[string]*account, state.Len(policy.KindUser)),
		byToken:       make(map[digest]*account, len(previous.byToken)),
		byHeaderValue: make(map[digest]*account, len(previous.byHeaderValue)),
		byLogin:       make(map[string][]*account, len(previous.byLogin)),
		bySubject:     make(map[policy.Subject]*account, len(previous.bySubject)),
	}
	for user := range policy.All[*policy.User](state) {
		a := previous.accounts[user.Name]
		if a == nil || a.user != user {
			a = newAccount(user, a)
		}
		d.add(a)
	}
	return d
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
	a := &account{user: user, caller: traffic.NewCaller("", user.Name), tokens: sums(user.Tokens), headerValues: sums(user.HeaderValues)}
	a.caller.Namespace = user.Namespace
	a.caller.Roles = user.Roles
	a.named = namedAccounts(a)
	switch {
	case user.PasswordHash == "":
	case old != nil && old.user.PasswordHash == user.PasswordHash:
		a.password = old.password
	default:
		a.password = &storedPassword{hash: string(user.PasswordHash)}
	}
	return a
}

func sums(tokens []policy.Token) []digest {
	var all []digest
	for _, token := range tokens {
		all = append(all, token.Sum())
	}
	return all
}

func (d *Directory) add(a *account) {
	d.accounts[a.user.Name] = a
	for _, sum := range a.tokens {
		d.byToken[sum] = a
	}
	for _, named := range a.named {
		d.byToken[named.tokens[0]] = named
	}
	for _, sum := range a.headerValues {
		d.byHeaderValue[sum] = a
	}
	// A disabled user's login is treated as an unknown one, so the time of a refusal says nothing of the password.
	if (a.password != nil || a.user.Passwordless) && !a.user.Disabled {
		d.byLogin[a.user.Login()] = append(d.byLogin[a.user.Login()], a)
	}
	// A disabled user keeps the subject, or the certificate would fall to a user with a broader one.
	if a.user.MTLS != nil {
		d.bySubject[*a.user.MTLS] = a
	}
	if a.password != nil {
		d.decoys = append(d.decoys, a.password.hash)
	}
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
	if sum := Hash(value); d.byHeaderValue[sum] != nil || d.tokenHolder(sum) != nil {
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
func (d *Directory) HasUsers() bool { return len(d.accounts) > 0 }

// Headers returns the names of the headers that carry Basic and Bearer credentials.
func (d *Directory) Headers() []string { return d.headers }

// Assume returns the identity that the user called name would have, which is anonymous if there is no such user.
func (d *Directory) Assume(name string) Identity {
	if a := d.accounts[name]; a != nil {
		return Identity{Caller: a.caller, User: a.user}
	}
	return Identity{}
}
