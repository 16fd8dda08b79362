package auth

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/authd-proxy/authd/internal/password"
)

var (
	// ErrRefused means that the Gate did not let a check run.
	ErrRefused = errors.New("the credential was not checked")
	// ErrBusy means that too many passwords are waiting to be hashed, or that this one waited too long.
	ErrBusy = errors.New("too many passwords are being checked; try again shortly")
	// errUntried is an ErrBusy that has told the client nothing about the password, which is therefore no guess.
	errUntried = fmt.Errorf("%w", ErrBusy)
)

const (
	maxPendingChecks = 1024
	hashWaitTimeout  = 15 * time.Second
)

// Passwords runs the slow checks of one node. At most half its cores hash at
// once, so guessers cannot starve callers who are already known.
type Passwords struct {
	// secret is mixed into each digest, so that digests are of no use outside this process.
	secret [16]byte
	// hashers is a semaphore with one place for each hash that may run.
	hashers chan struct{}
	// matches is password.Verify, or a test's stand-in.
	matches func(hash, password string) bool

	// mu guards pending. It is not held while a password is hashed.
	mu sync.Mutex
	// pending holds the checks under way, by the digest of their credentials. It has at most maxPendingChecks.
	pending map[digest]*inflightCheck
}

// storedPassword is a user's password hash. It is kept when the user changes but the hash
// does not, so that the password need not be verified again.
type storedPassword struct {
	hash string
	// verified is the digest of the credentials that last matched hash.
	verified atomic.Pointer[digest]
	// checks counts the pending checks against hash. Passwords.mu guards it.
	checks int
}

// guess is a user name and password that are not known to be right.
type guess struct {
	sum        digest
	password   string
	candidates []*account
	decoy      string
	// rivalled says that other credentials for the same user were being checked when this guess arrived. It was
	// compared with them, and they may be right.
	rivalled bool
}

// isUntried reports whether a guess that was never hashed may be right, and was compared with nothing that may be.
func (g *guess) isUntried() bool {
	untried := false
	for _, a := range g.candidates {
		if a.password == nil {
			continue
		}
		if verified := a.password.verified.Load(); verified != nil && *verified != g.sum {
			return false
		}
		untried = true
	}
	return untried && !g.rivalled
}

// countChecks adds delta to the pending checks of each candidate. The caller holds Passwords.mu.
func (g *guess) countChecks(delta int) {
	for _, a := range g.candidates {
		if a.password != nil {
			a.password.checks += delta
		}
	}
}

// inflightCheck is a guess that is being checked. Requests with the same credentials wait for it, so a client
// that opens many connections at once costs one hash and at most one failed login.
type inflightCheck struct {
	done chan struct{}
	// wrongFor is the guess if it proved wrong, and otherwise nil. It may be read only once done is closed.
	wrongFor *guess
}

// NewPasswords returns a Passwords that has checked none.
func NewPasswords() *Passwords {
	p := &Passwords{
		hashers: make(chan struct{}, max(1, runtime.GOMAXPROCS(0)/2)),
		matches: password.Verify,
		pending: map[digest]*inflightCheck{},
	}
	_, _ = rand.Read(p.secret[:]) // it never fails
	return p
}

func (p *Passwords) digest(text []byte) digest {
	var scratch [len(p.secret) + usualCredentialSize]byte
	return sha256.Sum256(append(append(scratch[:0], p.secret[:]...), text...))
}

// alreadyVerified returns the candidate whose password these same credentials have matched before, or nil.
func alreadyVerified(candidates []*account, sum digest) *account {
	for _, a := range candidates {
		if a.password == nil {
			continue
		}
		if verified := a.password.verified.Load(); verified != nil && *verified == sum {
			return a
		}
	}
	return nil
}

// verify returns the candidate whose password was guessed, or nil.
func (p *Passwords) verify(ctx context.Context, g guess, gate Gate) (*account, error) {
	for {
		c, mine := p.join(&g)
		switch {
		case c == nil && g.isUntried():
			return nil, errUntried
		case c == nil:
			return nil, ErrBusy
		case mine:
			return p.run(ctx, c, &g, gate)
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-c.done:
		}
		// Use the other check's result only if it applies. If it was refused by its gate, or
		// ran against an older version of the user, check again.
		if a := alreadyVerified(g.candidates, g.sum); a != nil || (c.wrongFor != nil && slices.Equal(c.wrongFor.candidates, g.candidates)) {
			return a, nil
		}
	}
}

// join returns the check of g, and whether the caller must run it. It is nil if there is no room for another.
func (p *Passwords) join(g *guess) (c *inflightCheck, mine bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	c = p.pending[g.sum]
	if c != nil {
		return c, false
	}
	g.rivalled = g.rivalled || slices.ContainsFunc(g.candidates, func(a *account) bool { return a.password != nil && a.password.checks > 0 })
	if len(p.pending) >= maxPendingChecks {
		return nil, false
	}
	c = &inflightCheck{done: make(chan struct{})}
	p.pending[g.sum] = c
	g.countChecks(1)
	return c, true
}

func (p *Passwords) run(ctx context.Context, c *inflightCheck, g *guess, gate Gate) (*account, error) {
	defer func() {
		p.mu.Lock()
		delete(p.pending, g.sum)
		g.countChecks(-1)
		p.mu.Unlock()
		close(c.done)
	}()
	if a := alreadyVerified(g.candidates, g.sum); a != nil {
		return a, nil
	}
	if !gate.BeginCheck() {
		return nil, ErrRefused
	}
	a, err := p.hash(ctx, g)
	switch {
	case a != nil:
		gate.PassCheck()
		a.password.verified.Store(new(g.sum))
	case err == nil:
		c.wrongFor = g
	case errors.Is(err, ErrBusy) && g.isUntried():
		gate.PassCheck()
		return nil, errUntried
	}
	return a, err
}

// hash waits for a free hasher, and returns the candidate whose password matches. If no candidate
// has a password, it hashes against the decoy to take the same time.
func (p *Passwords) hash(ctx context.Context, g *guess) (*account, error) {
	select {
	case p.hashers <- struct{}{}:
		defer func() { <-p.hashers }()
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-time.After(hashWaitTimeout):
		return nil, ErrBusy
	}
	hashed := false
	for _, a := range g.candidates {
		if a.password == nil {
			continue
		}
		hashed = true
		if p.matches(a.password.hash, g.password) {
			return a, nil
		}
	}
	if !hashed {
		p.matches(g.decoy, g.password)
	}
	return nil, nil
}
