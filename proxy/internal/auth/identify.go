package auth

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
)

// Identity is what a request's credentials prove.
type Identity struct {
	// Caller is nil if no credential was right.
	Caller *traffic.Caller
	// User is the caller's definition, if that is one of authd's own.
	User   *policy.User
	Method Methods
	// Header names the header that carried the right credential.
	Header string
	// Token is the token or API key that was right or, failing that, the first wrong one. It is never a password.
	Token string
	// Wrong holds the method of each wrong credential that was tried.
	Wrong Methods
	// WrongIn holds the headers that carried those credentials.
	WrongIn HeaderSet
}

// HeaderSet is a set of the headers that a Directory reads.
type HeaderSet uint16

// apiKeyBit stands for APIKeyHeader. Bit i stands for
// Directory.headers[i], and there are too few of those to reach it.
const apiKeyBit HeaderSet = 1 << 15

// HeaderSetOf returns the set of that one header, which is empty if the directory does not read it.
func (d *Directory) HeaderSetOf(header string) (set HeaderSet) {
	if i := slices.Index(d.headers, header); i >= 0 {
		set = 1 << i
	}
	if header == APIKeyHeader {
		set |= apiKeyBit
	}
	return set
}

func (id *Identity) fail(methods Methods, set HeaderSet) {
	if methods != 0 {
		id.Wrong = id.Wrong | methods
		id.WrongIn = id.WrongIn | set
	}
}

func (id *Identity) provenBy(a *account, method Methods, header, token string) Identity {
	return Identity{a.caller, a.user, method, header, token, id.Wrong, id.WrongIn}
}

// Gate is asked before each slow check of a credential. The check reserves a failed login while
// it runs, so that parallel guesses cannot exceed the quota on failures.
type Gate interface {
	// CountsFailures reports whether any quota counts this request's failures.
	CountsFailures() bool
	// BeginCheck reports whether the check may run. It may wait for other checks.
	BeginCheck() bool
	// PassCheck says that the check has found no guess: the credential is right or genuine, or it could
	// not be tried.
	PassCheck()
}

const (
	// APIKeyHeader is where the built-in method api_key looks.
	APIKeyHeader = "X-Api-Key"
	// maxCredentialSize is well above any that a user can be given, even in base64.
	maxCredentialSize = 8 << 10
	// usualCredentialSize is what is decoded and hashed on the stack.
	usualCredentialSize = 256
)

// Identify returns who the first right credential in r, among those of the
// allowed methods, belongs to. The error is ErrRefused, ErrBusy or that of r's context.
func (d *Directory) Identify(r *http.Request, allowed Methods, gate Gate) (Identity, error) {
	var id Identity
	for i, name := range d.headers {
		values := r.Header[name]
		if len(values) == 0 || (len(values) == 1 && values[0] == "") {
			continue
		}
		// A repeated header is refused, because a backend might read a
		// different value from the one that authd checked.
		if len(values) > 1 || len(values[0]) > maxCredentialSize {
			id.fail(allowed&(Basic|Bearer), 1<<i)
			continue
		}
		a, method, token, err := d.check(r, values[0], allowed, gate)
		if errors.Is(err, errUntried) {
			return id, err
		}
		if err != nil {
			// The password was not hashed, but it was compared with a verified or pending one, or its
			// login is unknown. A guesser could go on like that at full speed, so it counts as a failure.
			id.fail(method, 1<<i)
			return id, err
		}
		if a != nil && method&allowed != 0 {
			return id.provenBy(a, method, name, token), nil
		}
		id.Token = cmp.Or(id.Token, token)
		id.fail(method&allowed, 1<<i)
	}
	// As in Envoy, the first value counts, with or without a scheme.
	if values := r.Header[APIKeyHeader]; len(values) > 0 && allowed&APIKey != 0 {
		key := strings.TrimPrefix(values[0], "Bearer ")
		if a := d.tokenOwner(Hash(key)); a != nil {
			return id.provenBy(a, APIKey, APIKeyHeader, key), nil
		}
		id.Token = cmp.Or(id.Token, key)
		id.fail(APIKey, apiKeyBit)
	}
	if d.bySubject.Len() > 0 && allowed&MTLS != 0 {
		if a := d.certificateOwner(Certificate(r)).ifAdmitted(); a != nil {
			return id.provenBy(a, MTLS, "", id.Token), nil
		}
	}
	return id, nil
}

// check returns the owner of a credential header's value, or nil, the method that the value belongs to, and any token in it.
func (d *Directory) check(r *http.Request, value string, allowed Methods, gate Gate) (*account, Methods, string, error) {
	if d.byHeaderValue.Len() > 0 {
		if a := find(d.byHeaderValue, Hash(value)).ifAdmitted(); a != nil {
			return a, Bearer, value, nil
		}
	}
	scheme, rest, _ := strings.Cut(value, " ")
	rest = strings.TrimLeft(rest, " ")
	switch {
	case strings.EqualFold(scheme, "Bearer") || strings.EqualFold(scheme, "Token"):
		return d.tokenOwner(Hash(rest)), Bearer, rest, nil
	case strings.EqualFold(scheme, "Basic"):
		return d.checkBasic(r, rest, allowed, gate)
	}
	return nil, Bearer, "", nil
}

func (d *Directory) checkBasic(r *http.Request, encoded string, allowed Methods, gate Gate) (*account, Methods, string, error) {
	var text, decoded [usualCredentialSize]byte
	pair, err := base64.StdEncoding.AppendDecode(decoded[:0], append(text[:0], encoded...))
	login, password, complete := bytes.Cut(pair, []byte(":"))
	if malformed := err != nil || !complete; malformed {
		return nil, Basic, "", nil
	}
	sharing, _ := d.byLogin.GetBytes(login)
	candidates := sharing.Items()
	if len(password) == 0 {
		for _, a := range candidates {
			if a.user.Passwordless {
				return a, Basic, "", nil
			}
		}
	}
	// A token may be sent as the user name, with an empty password. It may itself
	// hold colons, so it is all that precedes the last.
	if token, bare := bytes.CutSuffix(pair, []byte(":")); bare {
		if a := d.tokenOwner(sha256.Sum256(token)); a != nil {
			return a, Bearer, string(token), nil
		}
	}
	if len(password) == 0 {
		return nil, Basic | Bearer, "", nil
	}
	if allowed&Basic == 0 {
		return nil, Basic, "", nil
	}
	if a := d.passwordOwner(login, password); a != nil {
		return a, Basic, string(password), nil
	}
	a, err := d.checkPassword(r, pair, candidates, gate)
	return a, Basic, "", err
}

// checkPassword returns the candidate whose login and password are in pair, or nil.
func (d *Directory) checkPassword(r *http.Request, pair []byte, candidates []*account, gate Gate) (*account, error) {
	// If no user has a password, timing cannot reveal a login, so no decoy is needed.
	if d.decoys.Len() == 0 {
		return nil, nil
	}
	sum := d.passwords.digest(pair)
	if a := alreadyVerified(candidates, sum); a != nil {
		return a, nil
	}
	ctx := r.Context()
	if gate.CountsFailures() {
		// An unfinished check counts as a failure, so finish it even if the client leaves.
		ctx = context.WithoutCancel(ctx)
	}
	login, password, _ := bytes.Cut(pair, []byte(":"))
	return d.passwords.verify(ctx, guess{sum: sum, password: string(password), candidates: candidates, decoy: d.decoyFor(login)}, gate)
}

// decoyFor returns a real user's hash to check an unknown login against. One login always gets the same hash, so
// its timing is as steady as a real user's even if users have different kinds of hash.
func (d *Directory) decoyFor(login []byte) string {
	sum := d.passwords.digest(login)
	return d.decoys.Pick(binary.BigEndian.Uint64(sum[:])).hash
}

// Hash returns the SHA-256 of a credential, with no allocation for one of the usual size.
func Hash(text string) [sha256.Size]byte {
	var scratch [usualCredentialSize]byte
	return sha256.Sum256(append(scratch[:0], text...))
}
