package provider

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/policy"
)

const (
	defaultRefreshInterval = 5 * time.Minute
	// refreshWaitTimeout is how long after the start of a routine refresh
	// requests wait for it. Then they use the old keys.
	refreshWaitTimeout = 500 * time.Millisecond
	// fetchRetryDelay is the wait after a failed fetch, and after one that
	// a token caused and that found no new key.
	fetchRetryDelay = 5 * time.Second
	// firstFetchRetryDelay is the wait after a failed fetch while there are no keys at all.
	firstFetchRetryDelay = time.Second
	maxPublishedKeys     = 100
	discoveryPath        = "/.well-known/openid-configuration"
)

// publishedKeys keeps an issuer's key set (JWKS) up to date. Only requests start a fetch, so an unused
// provider does nothing. If a fetch fails, the last good set stays in use.
type publishedKeys struct {
	interval time.Duration
	load     func() (*keySet, error)
	logger   hclog.Logger

	// latest is never nil. After construction it is replaced only while mu is held, but may be read without it.
	latest atomic.Pointer[fetchResult]

	// mu guards running, so that at most one fetch is under way.
	mu sync.Mutex
	// running is the fetch under way, if there is one.
	running *fetch
}

type fetchResult struct {
	// set is nil until a fetch has succeeded. The pointer changes only if the
	// keys do, since cached tokens are tied to it.
	set *keySet
	// err is the last fetch's error.
	err error
	// began is when the last fetch began.
	began time.Time
	// due is when the next routine fetch is due.
	due time.Time
	// refetchAt is the earliest time at which a token with an unknown key ID may cause another fetch.
	refetchAt time.Time
}

type fetch struct {
	began time.Time
	done  chan struct{}
}

func newPublishedKeys(config *policy.JWTAuth, logger hclog.Logger) *publishedKeys {
	s := newService(config.Service, false, logger)
	p := &publishedKeys{interval: config.JWKSRefreshInterval.Or(defaultRefreshInterval), logger: logger}
	p.load = func() (*keySet, error) { return loadKeySet(s, config) }
	p.latest.Store(&fetchResult{})
	return p
}

// current returns the keys, and starts a refresh if one is due. If it has older keys, it waits for the
// refresh only until refreshWaitTimeout, and not at all if the last one failed.
func (p *publishedKeys) current(ctx context.Context) (*keySet, error) {
	last := p.latest.Load()
	if time.Now().Before(last.due) {
		return last.keys()
	}
	f := p.start(last, false)
	if f == nil || (last.set != nil && last.err != nil) {
		return p.latest.Load().keys()
	}
	var timedOut <-chan time.Time
	if last.set != nil {
		timedOut = time.After(time.Until(f.began.Add(refreshWaitTimeout)))
	}
	return p.await(ctx, f, timedOut)
}

// refetch fetches the keys again for a token that no known key verifies, in case the issuer has rotated them. It
// returns the known keys instead if they were fetched after asked, or if refetchAt has not come.
// If the last fetch failed it returns that error, since the token may be signed with a new key.
func (p *publishedKeys) refetch(ctx context.Context, asked time.Time) (*keySet, error) {
	last := p.latest.Load()
	if !last.began.Before(asked) || time.Now().Before(last.refetchAt) {
		return last.set, last.err
	}
	if f := p.start(last, true); f != nil {
		if _, err := p.await(ctx, f, nil); err != nil {
			return nil, err
		}
	}
	last = p.latest.Load()
	return last.set, last.err
}

func (p *publishedKeys) await(ctx context.Context, f *fetch, timedOut <-chan time.Time) (*keySet, error) {
	select {
	case <-f.done:
	case <-timedOut:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	return p.latest.Load().keys()
}

func (r *fetchResult) keys() (*keySet, error) {
	if r.set == nil {
		return nil, r.err
	}
	return r.set, nil
}

// start starts a fetch, or joins the one under way. It returns nil if a
// fetch has ended since the caller read last.
func (p *publishedKeys) start(last *fetchResult, forToken bool) *fetch {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.latest.Load() != last {
		return nil
	}
	if p.running == nil {
		p.running = &fetch{time.Now(), make(chan struct{})}
		go p.run(p.running, *last, forToken)
	}
	return p.running
}

func (p *publishedKeys) run(f *fetch, result fetchResult, forToken bool) {
	set, err := p.load()
	now := time.Now()
	result.err = err
	result.began = f.began
	result.due = now.Add(p.interval)
	changed := err == nil && (result.set == nil || set.digest != result.set.digest)
	switch {
	case changed:
		result.set = set
	case err != nil && result.set == nil:
		result.due = now.Add(firstFetchRetryDelay)
	case err != nil:
		result.due = now.Add(min(p.interval, fetchRetryDelay))
	}
	if forToken && !changed {
		result.refetchAt = now.Add(fetchRetryDelay)
	}
	if err != nil {
		p.logger.Warn("cannot fetch an issuer's signing keys (JWKS)", "has_older_keys", result.set != nil, "error", err)
	}
	if changed && len(set.keys) == 0 {
		p.logger.Warn("an issuer's key set has no valid public key for signatures, so all its tokens are refused")
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.latest.Store(&result)
	p.running = nil
	close(f.done)
}

func loadKeySet(s *service, config *policy.JWTAuth) (*keySet, error) {
	found := discovery{JWKSURI: string(config.JWKSURL)}
	if config.OIDCDiscoveryURL != "" {
		var err error
		if found, err = discover(s, string(config.OIDCDiscoveryURL), config.Issuer); err != nil {
			return nil, fmt.Errorf("discovery: %w", err)
		}
	}
	data, err := s.getJSON(context.Background(), found.JWKSURI)
	if err != nil {
		return nil, err
	}
	return parseKeySet(data, found.Issuer)
}

type discovery struct {
	Issuer  string `json:"issuer"`
	JWKSURI string `json:"jwks_uri"`
}

// discover fetches the OpenID discovery document. The document must name issuer
// or, if that is empty, the URL that it came from.
func discover(s *service, url, issuer string) (found discovery, err error) {
	base, query, hasQuery := strings.Cut(url, "?")
	base = strings.TrimSuffix(strings.TrimSuffix(base, discoveryPath), "/")
	url = base + discoveryPath
	if hasQuery {
		url += "?" + query
	}
	data, err := s.getJSON(context.Background(), url)
	switch {
	case err != nil:
		return found, err
	case json.Unmarshal(data, &found) != nil || found.JWKSURI == "":
		return found, errors.New("the document has no jwks_uri")
	case (issuer != "" && !fitsIssuer(found.Issuer, issuer)) || (issuer == "" && !fitsIssuer(strings.TrimSuffix(found.Issuer, "/"), base)):
		return found, fmt.Errorf("the document is for the issuer %.200q; if that is right, set issuer to it", found.Issuer)
	case strings.HasPrefix(strings.ToLower(url), "https:") && !strings.HasPrefix(found.JWKSURI, "https:"):
		return found, errors.New("the document came over HTTPS, but its jwks_uri is not an https URL")
	}
	return found, nil
}

// parseKeySet skips each key that cannot check a signature, so that one of a new type does not spoil the rest.
func parseKeySet(data []byte, issuer string) (*keySet, error) {
	var document struct {
		Keys []json.RawMessage `json:"keys"`
	}
	switch {
	case json.Unmarshal(data, &document) != nil || document.Keys == nil:
		return nil, errors.New("the response is not a JSON Web Key Set")
	case len(document.Keys) > maxPublishedKeys:
		return nil, fmt.Errorf("the JSON Web Key Set has more than %d keys", maxPublishedKeys)
	}
	set := &keySet{issuer: issuer, keyIssuers: map[string]string{}, digest: sha256.Sum256([]byte(issuer))}
	for _, text := range document.Keys {
		key, keyIssuer, err := parseKey(text)
		if err != nil || !key.IsPublic() || !key.Valid() || (key.Use != "" && key.Use != "sig") {
			continue
		}
		set.keys = append(set.keys, key)
		set.keyIssuers[key.KeyID] = keyIssuer
		// The keys' hashes are added up so that the digest ignores their order,
		// which some issuers change with every response.
		canonical, _ := key.MarshalJSON() // a valid key always encodes
		for i, b := range sha256.Sum256(append(canonical, keyIssuer...)) {
			set.digest[i] += b
		}
	}
	return set, nil
}

var toBase64URL = strings.NewReplacer("+", "-", "/", "_", "=", "")

// parseKey reads one key of a set. It accepts numbers in padded or standard base64, as some
// issuers write them, and ignores the certificate, which adds nothing to the numbers.
func parseKey(text []byte) (key jose.JSONWebKey, issuer string, err error) {
	var fields map[string]json.RawMessage
	if err := json.Unmarshal(text, &fields); err != nil {
		return key, "", err
	}
	for name, value := range fields {
		switch name {
		case "n", "e", "x", "y":
			fields[name], _ = json.Marshal(toBase64URL.Replace(textOf(value))) // a string always encodes
		case "x5c", "x5t", "x5t#S256", "x5u":
			delete(fields, name)
		}
	}
	if text, err = json.Marshal(fields); err == nil {
		err = key.UnmarshalJSON(text)
	}
	return key, textOf(fields["issuer"]), err
}
