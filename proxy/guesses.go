package proxy

import (
	"slices"

	"github.com/authd-proxy/authd/proxy/internal/auth"
)

// guesses tells a request's guesses from its other rejected credentials. A genuine credential is one that
// its issuer really gave out, such as a rightly signed token that has expired. Sending it again and again
// finds out nothing, so it is no guess.
//
// A request may be authenticated for several routes. Unlike credentials, this adds up over all of them.
type guesses struct {
	// wrongIn holds the headers whose credentials the built-in methods have rejected.
	wrongIn auth.HeaderSet
	// genuineIn holds the headers whose credentials a provider has found genuine, or accepted.
	genuineIn auth.HeaderSet
	// excused says that a provider has rejected a genuine credential.
	excused bool
	// atProvider says that a provider has rejected a credential that none found genuine.
	atProvider bool
}

// noteRejections takes the credentials that the route's providers have rejected, and those found genuine.
// wrongChecks is that of authFailures before they were asked. A token is tried with each provider, so their
// checks together count as one failure at most.
func (d *decision) noteRejections(rejected, genuine []string, wrongChecks int) {
	g := &d.guesses
	for _, credential := range rejected {
		if slices.Contains(genuine, credential) || (d.CountsFailures() && d.wasIssued(credential)) {
			g.excused = true
		} else {
			g.atProvider = true
		}
	}
	if g.atProvider {
		wrongChecks++
	}
	d.authFailures.wrongChecks = min(d.authFailures.wrongChecks, wrongChecks)
}

// madeGuess reports whether a request whose authentication has failed counts against auth_failures. It
// does unless every rejected credential is known to be genuine.
func (d *decision) madeGuess() bool {
	g := &d.guesses
	unexplained := g.wrongIn &^ g.genuineIn
	switch {
	case g.atProvider:
		return true
	case unexplained != 0:
		return !d.tables.users.HasOnlyTokens(d.Request, unexplained, d.wasIssued)
	}
	return !g.excused
}

// wasIssued reports whether a token is genuine, even if it is for another route. A browser sends its token to
// every path of a site, whichever methods the route there accepts.
func (d *decision) wasIssued(token string) bool {
	users := d.tables.users
	owner, _ := users.Owner(token)
	return owner != nil || users.IsExpiredKey(token) || d.tables.providers.Issued(token)
}
