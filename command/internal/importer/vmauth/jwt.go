package vmauth

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

var (
	jwtKeys       = []string{"public_keys", "public_key_files", "oidc", "skip_verify", "match_claims", "default_vm_access_claim"}
	jwtAlgorithms = []string{"RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512"}
)

// convertJWTUser makes a provider, and shared routes for requests that have no built-in credential and carry
// what looks like a JWT.
func (c *converter) convertJWTUser(s section, lowestPriority int) {
	jwt := c.section(s.get("jwt"), jwtKeys...)
	switch {
	case len(c.namesOf(policy.KindJWTAuth)) > 0:
		c.fail(jwt.node, "a second user with jwt cannot be carried over, since authd chooses a route before it checks a token; give each provider its own paths or hosts by hand")
	case slices.ContainsFunc([]string{"username", "password", "bearer_token", "auth_token", "mtls"}, func(key string) bool { return s.get(key) != nil }):
		c.fail(s.node, oneCredential)
	}
	if labels := s.get("metric_labels"); labels != nil && len(labels.Content) > 0 {
		c.fail(labels, "metric_labels cannot be carried over for a user with jwt: remove it; its series are named after the provider")
	}
	c.note(jwt.node, "a JWT that fails its check now always gets 401, and one with no route is taken for a wrong credential")

	taken := c.namesOf(policy.KindJWTAuth)
	wanted := c.variables.asWritten(c.nonEmpty(s.get("name")).Text)
	if policy.IsBuiltinMethod(strings.ToLower(wanted)) || wanted == anonymousName {
		wanted = ""
	}
	name := taken.claim(wanted, "jwt")
	namespace := c.addSharedLimit(s, name)
	provider := jwt.record()
	provider.set("name", schema.String(name))
	provider.set("algorithms", textList(jwtAlgorithms...))
	c.setKeys(&provider, jwt)
	c.setClaims(&provider, jwt)
	provider.set("default_name", schema.String(name))
	provider.set("namespace", namespace)
	sources, when := c.tokenSources()
	provider.set("sources", sources)
	c.add(policy.KindJWTAuth, provider)

	c.addSharedRoutes(s, name, namespace, lowestPriority, func(t target, route, match, auth *record) {
		c.refusePlaceholders(s, t)
		match.set("when", schema.String(when))
		auth.set("methods", textList(name))
		route.set("forward_credentials", boolOf(true))
		route.set("dump_request_on_errors", c.boolean(s.get("dump_request_on_errors")))
	})
}

func textList(texts ...string) (list schema.Value) {
	for _, text := range texts {
		list.Kind = schema.List
		list.Items = append(list.Items, schema.String(text))
	}
	return list
}

// tokenSources returns a provider's sources, and the condition that one of them holds a JWT.
func (c *converter) tokenSources() (sources schema.Value, when string) {
	var named, tests []string
	for _, header := range c.texts(c.flags.get(authHeaderKey), "").Items {
		named = append(named, "header:"+header.Text)
	}
	headers := named
	if named == nil {
		headers = []string{"Authorization"}
	}
	for _, header := range headers {
		tests = append(tests, fmt.Sprintf("headers[%q] matches '^(?i)bearer [^.]+[.][^.]+[.]'", strings.TrimPrefix(header, "header:")))
	}
	return textList(named...), "!authenticated && (" + strings.Join(tests, " || ") + ")"
}

func (c *converter) setKeys(provider *record, jwt section) {
	var keys, standIns []string
	standIn := standInKey()
	for _, n := range c.items(jwt.get("public_keys")) {
		key := strings.TrimSpace(c.text(n, "").Text)
		keys = append(keys, key)
		if c.variables.usedIn(key) {
			key = standIn
		}
		standIns = append(standIns, key)
	}
	for _, n := range c.items(jwt.get("public_key_files")) {
		path := c.text(n, "").Text
		if strings.Contains(path, "://") || path == "" {
			c.fail(n, "a public key can be carried over only from a file on this machine")
		} else if !filepath.IsAbs(path) && !c.variables.usedIn(path) {
			c.note(n, relativePath)
		}
		keys = append(keys, c.variables.file(path))
		standIns = append(standIns, standIn)
	}
	issuer := c.text(c.section(jwt.get("oidc"), "issuer").get("issuer"), "https://variable.invalid")
	switch skip := c.boolean(jwt.get("skip_verify")); {
	case skip.Kind != schema.Null && skip.Text != "false":
		c.fail(jwt.get("skip_verify"), "skip_verify cannot be carried over, since authd always checks a signature: give the issuer's keys")
	case (keys == nil) == (issuer.Text == ""):
		c.fail(jwt.node, "jwt needs either public_keys and public_key_files, or an issuer in oidc")
	case keys == nil:
		provider.set("oidc_discovery_url", issuer)
	default:
		all := strings.Join(keys, "\n")
		c.variables.standIns[all] = strings.Join(standIns, "\n")
		provider.set("public_key", textAt(jwt.node, all))
	}
}

// standInKey is validated in place of a key that only the server will read.
func standInKey() string {
	key, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader) // neither can fail with this curve
	der, _ := x509.MarshalPKIXPublicKey(key.Public())
	return string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der}))
}

func (c *converter) setClaims(provider *record, jwt section) {
	if jwt.get("default_vm_access_claim") == nil {
		provider.set("required_claims", textList("vm_access"))
	}
	given := c.section(jwt.get("match_claims"))
	patterns := given.record()
	for _, name := range slices.Sorted(maps.Keys(given.fields)) {
		c.requireLiteral(given.node, name)
		pattern := c.text(given.get(name), "")
		if _, err := regexp.Compile(pattern.Text); err != nil {
			c.fail(given.get(name), "the pattern is not a regular expression: %v", err)
		}
		// vmauth looks for a match anywhere in the value.
		patterns.set(name, textAt(given.node, "(?s:.*)(?:"+pattern.Text+")(?s:.*)"))
	}
	provider.set("match_claims", patterns.Value)
}

// claimPlaceholder is how vmauth asks for a part of the vm_access claim.
var claimPlaceholder = regexp.MustCompile(`\{\{\s*\.`)

func (c *converter) refusePlaceholders(caller section, t target) {
	for _, n := range slices.Concat(c.oneOrMore(t.urls), c.items(caller.get("headers")), c.items(t.entry.get("headers"))) {
		if claimPlaceholder.MatchString(n.Value) {
			c.fail(n, "a placeholder for the vm_access claim cannot be carried over: remove it, and pass the claim with {{claim:NAME}} in request_headers")
		}
	}
}
