package auth

import (
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

// fixture is a directory whose hashes are "hash of" and the password, and take hashTime to check.
type fixture struct {
	*Directory
	t                testing.TB
	hashTime         time.Duration
	hashes           atomic.Int64
	running, crowded atomic.Int64
	begun, passed    atomic.Int64
	closed           bool
}

func newFixture(t testing.TB, hashTime time.Duration) *fixture {
	f := &fixture{t: t, hashTime: hashTime}
	passwords := NewPasswords()
	passwords.matches = func(hash, password string) bool {
		f.hashes.Add(1)
		if f.running.Add(1) > int64(cap(passwords.hashers)) {
			f.crowded.Add(1)
		}
		defer f.running.Add(-1)
		time.Sleep(f.hashTime)
		return hash == "hash of "+password
	}
	f.Directory = NewDirectory(policy.NewState(), passwords, nil)
	f.put("pw")
	return f
}

// put writes the user ann.
func (f *fixture) put(password string, roles ...string) {
	user := &policy.User{Name: "ann", Roles: roles, PasswordHash: schema.Secret("hash of " + password), Tokens: []policy.Token{policy.HashToken("token")}}
	state, result := f.state.Apply(policy.Command{Changes: []policy.Change{policy.Put(user)}})
	if result.Err != nil {
		f.t.Fatal(result.Err)
	}
	f.Directory = NewDirectory(state, f.passwords, f.Directory)
}

func (f *fixture) CountsFailures() bool { return false }
func (f *fixture) BeginCheck() bool     { f.begun.Add(1); return !f.closed }
func (f *fixture) PassCheck()           { f.passed.Add(1) }

func basicRequest(login, password string) *http.Request {
	r := &http.Request{Header: http.Header{}}
	r.SetBasicAuth(login, password)
	return r
}

func (f *fixture) login(login, password, want string) {
	f.t.Helper()
	if identity, err := f.Identify(basicRequest(login, password), AllMethods, f); identity.Caller.Entity() != want || err != nil {
		f.t.Errorf("%s:%s gave %q, %v; want %q", login, password, identity.Caller.Entity(), err, want)
	}
}

func (f *fixture) hasHashed(want int64) {
	f.t.Helper()
	if got := f.hashes.Swap(0); got != want {
		f.t.Errorf("%d passwords were hashed, want %d", got, want)
	}
}

func TestPasswordIsRememberedUntilItChanges(t *testing.T) {
	f := newFixture(t, 0)
	f.login("ann", "pw", "ann")
	f.put("pw", "a new role")
	f.login("ann", "pw", "ann")
	f.hasHashed(1)
	f.put("other")
	f.login("ann", "pw", "")
	f.login("ann", "other", "ann")
	f.hasHashed(2)
}

func TestUnknownUserCostsWhatAWrongPasswordDoes(t *testing.T) {
	f := newFixture(t, 0)
	f.login("ann", "pw", "ann")
	f.hasHashed(1)
	f.login("ann", "wrong", "")
	f.hasHashed(1)
	// This is even the password of the hash that stands in.
	f.login("nobody", "pw", "")
	f.hasHashed(1)
}

func TestSameGuessAtOnceIsCheckedOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, time.Second)
		var clients sync.WaitGroup
		for range 50 {
			clients.Go(func() { f.login("ann", "pw", "ann") })
			clients.Go(func() { f.login("ann", "wrong", "") })
		}
		clients.Wait()
		f.hasHashed(2)
		if f.begun.Load() != 2 || f.passed.Load() != 1 {
			t.Errorf("%d checks began and %d passed, want 2 and 1", f.begun.Load(), f.passed.Load())
		}
	})
}

func TestClosedGateHashesNothing(t *testing.T) {
	f := newFixture(t, 0)
	f.closed = true
	if identity, err := f.Identify(basicRequest("ann", "pw"), AllMethods, f); identity.Caller != nil || !errors.Is(err, ErrRefused) {
		t.Errorf("got %v, %v", identity, err)
	}
	f.hasHashed(0)
}

func TestGuessersNeitherPileUpNorDelayAKnownCaller(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, time.Minute)
		f.login("ann", "pw", "ann")
		var busy atomic.Int64
		var guessers sync.WaitGroup
		for i := range maxPendingChecks + 10 {
			guessers.Go(func() {
				if identity, err := f.Identify(basicRequest("ann", fmt.Sprint(i)), AllMethods, f); errors.Is(err, ErrBusy) && identity.Wrong != 0 {
					busy.Add(1)
				}
			})
		}
		synctest.Wait()
		start := time.Now()
		f.login("ann", "pw", "ann")
		if time.Since(start) > 0 || busy.Load() != 10 {
			t.Errorf("the known caller waited %v, and %d guessers were turned away at once", time.Since(start), busy.Load())
		}
		guessers.Wait()
		if f.crowded.Load() > 0 || busy.Load() != int64(maxPendingChecks+10-cap(f.passwords.hashers)) {
			t.Errorf("%d hashes ran beyond the bound, and %d guessers were turned away", f.crowded.Load(), busy.Load())
		}
	})
}

func TestAnOverloadCountsOnlyAPasswordThatWasTried(t *testing.T) {
	// With room in the queue a password waits for a hasher in vain. With none it is turned away at once.
	for _, room := range []int{10, 0} {
		synctest.Test(t, func(t *testing.T) {
			f := newFixture(t, 0)
			counts := func(login, password string) bool {
				identity, err := f.Identify(basicRequest(login, password), AllMethods, f)
				if !errors.Is(err, ErrBusy) {
					t.Errorf("%s:%s gave %v, want an overload", login, password, err)
				}
				return identity.Wrong != 0
			}
			for range cap(f.passwords.hashers) {
				f.passwords.hashers <- struct{}{}
			}
			var rival sync.WaitGroup
			rival.Go(func() { counts("ann", "pw") })
			synctest.Wait()
			for i := range maxPendingChecks - room {
				f.passwords.pending[Hash(fmt.Sprint(i))] = &inflightCheck{}
			}
			if !counts("ann", "guess") {
				t.Error("a guess at a password that was being checked did not count")
			}
			rival.Wait()
			f.begun.Store(0)
			f.passed.Store(0)
			if counts("ann", "pw") || f.begun.Load() != f.passed.Load() {
				t.Errorf("an untried password counted: %d checks began and %d passed", f.begun.Load(), f.passed.Load())
			}
			if !counts("nobody", "pw") {
				t.Error("an unknown login did not count")
			}
			f.accounts.At("ann").password.verified.Store(new(f.passwords.digest([]byte("ann:pw"))))
			if !counts("ann", "guess") {
				t.Error("a guess at a verified password did not count")
			}
		})
	}
}

func TestKnownCredentialsDoNotAllocate(t *testing.T) {
	f := newFixture(t, 0)
	key := &policy.Key{LeaseID: "k", User: "ann", Hash: policy.HashToken("issued"), Name: "ci", Roles: []string{}}
	key.RemoveExpiry()
	state, _ := f.state.Apply(policy.Command{Changes: []policy.Change{policy.Put(key)}})
	f.Directory = NewDirectory(state, f.passwords, f.Directory)
	bearer := func(token string) *http.Request {
		return &http.Request{Header: http.Header{"Authorization": {"Bearer " + token}}}
	}
	for _, r := range []*http.Request{basicRequest("ann", "pw"), bearer("token"), bearer("issued")} {
		var identity Identity
		if allocations := testing.AllocsPerRun(10, func() { identity, _ = f.Identify(r, AllMethods, f) }); allocations > 0 || identity.Caller == nil {
			t.Errorf("%v gave %v with %v allocations", r.Header, identity.Caller, allocations)
		}
	}
}

func FuzzIdentify(f *testing.F) {
	for _, seed := range []string{"Basic YW5uOnB3", "basic  dG9rZW46", "Basic YW5u", "Basic =", "Bearer token", "Token", " "} {
		f.Add(seed)
	}
	directory := newFixture(f, 0)
	f.Fuzz(func(t *testing.T, value string) {
		identity, err := directory.Identify(&http.Request{Header: http.Header{"Authorization": {value}}}, AllMethods, directory)
		scheme, rest, _ := strings.Cut(value, " ")
		scheme = strings.ToLower(scheme)
		rest = strings.TrimLeft(rest, " ")
		pair, _ := base64.StdEncoding.DecodeString(rest)
		holdsSecret := rest == "token" || (scheme == "basic" && (string(pair) == "ann:pw" || string(pair) == "token:"))
		if err != nil || (identity.Caller != nil && !holdsSecret) || (identity.Caller == nil && identity.Wrong == 0 && value != "") {
			t.Errorf("%q gave %+v, %v", value, identity, err)
		}
	})
}
