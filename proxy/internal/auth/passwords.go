package auth

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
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
}

// guess is a user name and password that are not known to be right.
type guess struct {
	sum        digest
	password   string
	candidates []*account
	decoy      string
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
		c, mine := p.join(g.sum)
		switch {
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

// join returns the check of sum, and whether the caller must run it. It is nil if there is no room for another.
func (p *Passwords) join(sum digest) (c *inflightCheck, mine bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	c = p.pending[sum]
	if c != nil || len(p.pending) >= maxPendingChecks {
		return c, false
	}
	c = &inflightCheck{done: make(chan struct{})}
	p.pending[sum] = c
	return c, true
}

func (p *Passwords) run(ctx context.Context, c *inflightCheck, g *guess, gate Gate) (*account, error) {
	defer func() {
		p.mu.Lock()
		delete(p.pending, g.sum)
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
	if a != nil {
		gate.PassCheck()
		a.password.verified.Store(new(g.sum))
	} else if err == nil {
		c.wrongFor = g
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
