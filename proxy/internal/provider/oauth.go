package provider

import (
	"context"
	"encoding/base64"
	"errors"
	"net/http"
	"net/url"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/auth"
)

func newOAuth(config *policy.OAuth, logger hclog.Logger) checker {
	// A token that a client got for itself may have no subject.
	rules := newRules(config.Name, &config.TokenRules, "sub", "username", "client_id")
	if !config.Published() {
		return &introspector{config: config, rules: rules, service: newService(config.Service, false, logger), pending: map[digest]*inflightCall{}}
	}
	signed := &policy.JWTAuth{Algorithms: config.Algorithms, KeySet: config.KeySet, TokenRules: config.TokenRules, Service: config.Service}
	if len(signed.Algorithms) == 0 {
		signed.Algorithms = []policy.Algorithm{"RS256"}
	}
	j := newJWT(signed, time.Duration(config.CacheTTL), logger)
	j.rules = rules
	j.accessOnly = true
	return j
}

// introspector asks a token's issuer about it, as RFC 7662 says.
type introspector struct {
	config  *policy.OAuth
	rules   *rules
	service *service
	// active caches the callers of accepted tokens, by the token's hash.
	active cache[*traffic.Caller]

	// mu guards pending. It is not held during a call.
	mu sync.Mutex
	// pending holds the calls under way, by the token's hash. It needs no cap of its
	// own, since each entry belongs to a request in flight.
	pending map[digest]*inflightCall
}

// inflightCall is an introspection under way. Requests with the same
// token wait for it instead of making their own.
type inflightCall struct {
	// done is closed once result and err are set.
	done   chan struct{}
	result checkResult
	err    error
}

func (in *introspector) check(ctx context.Context, token string, gate auth.Gate) (checkResult, error) {
	sum := auth.Hash(token)
	for {
		if caller, found := in.active.get(sum, time.Now()); found {
			return checkResult{caller: caller}, nil
		}
		call, mine := in.join(sum)
		if mine {
			// The others need the answer even if this client leaves.
			in.run(context.WithoutCancel(ctx), call, token, sum, gate)
			return call.result, call.err
		}
		select {
		case <-ctx.Done():
			return checkResult{}, ctx.Err()
		case <-call.done:
		}
		// ErrRefused concerns the other client's address, so in that case try again with this client's gate.
		if !errors.Is(call.err, auth.ErrRefused) {
			return call.result, call.err
		}
	}
}

func (in *introspector) join(sum digest) (call *inflightCall, mine bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	call = in.pending[sum]
	if call != nil {
		return call, false
	}
	call = &inflightCall{done: make(chan struct{})}
	in.pending[sum] = call
	return call, true
}

func (in *introspector) run(ctx context.Context, call *inflightCall, token string, sum digest, gate auth.Gate) {
	defer func() {
		in.mu.Lock()
		delete(in.pending, sum)
		in.mu.Unlock()
		close(call.done)
	}()
	var found bool
	call.result.caller, found = in.active.get(sum, time.Now())
	if found {
		return
	}
	if !gate.BeginCheck() {
		call.err = auth.ErrRefused
		return
	}
	call.result, call.err = in.introspect(ctx, token, sum)
	// An outage of the issuer does not count as a failed login.
	if call.result.genuine || call.err != nil {
		gate.PassCheck()
	}
}

func (in *introspector) introspect(ctx context.Context, token string, sum digest) (checkResult, error) {
	header := http.Header{"Content-Type": {"application/x-www-form-urlencoded"}, "Accept": {"application/json"}}
	if id := in.config.ClientID; id != "" {
		// RFC 6749 has both parts escaped first.
		pair := url.QueryEscape(id) + ":" + url.QueryEscape(string(in.config.ClientSecret))
		header.Set("Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(pair)))
	}
	form := url.Values{"token": {token}, "token_type_hint": {"access_token"}}
	asked := time.Now()
	a, err := in.service.call(ctx, http.MethodPost, string(in.config.IntrospectionURL), header, []byte(form.Encode()))
	switch {
	case err != nil:
		return checkResult{}, err
	case a.status != http.StatusOK:
		return checkResult{}, unexpectedStatus(a.status)
	}
	s, err := parseTokenInfo(a.body)
	if err != nil {
		return checkResult{}, err
	}
	result := in.read(&s)
	result.genuine = s.active
	if ttl := time.Duration(in.config.CacheTTL); result.caller != nil && ttl > 0 {
		in.active.put(sum, result.caller, len(a.body), in.rules.cachedUntil(&s, asked, ttl))
	}
	return result, nil
}

func (in *introspector) read(s *tokenInfo) checkResult {
	// The answer comes from the issuer, which need not name itself.
	_, named := s.claims["iss"]
	switch {
	case !s.active:
		return rejected(traffic.TokenInactive)
	case named && in.rules.Issuer != "" && !s.issuedBy(in.rules.Issuer):
		return rejected(traffic.WrongIssuer)
	case !s.isAccessToken(""):
		// A server may ignore token_type_hint, and report a refresh token as active.
		return rejected(traffic.NotAnAccessToken)
	}
	return in.rules.callerOf(s, time.Now())
}
