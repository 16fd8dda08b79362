// Package policy defines the objects that the cluster replicates, the
// immutable State that holds them, and the View that the proxy serves from.
package policy

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/authd-proxy/authd/internal/schema"
)

// Object is one replicated object: a pointer to a struct tagged for package
// schema. It never changes once a State holds it.
type Object interface {
	// Kind must work on a nil pointer.
	Kind() Kind
	ObjectName() string
	// Validate checks the object by itself, and settles its spelling.
	Validate() error
}

// An object may also implement any of these.
type (
	// referrer needs other objects to exist, which then cannot be deleted.
	referrer interface{ references() []reference }
	// uniqueKeyHolder holds things that no other object may hold.
	uniqueKeyHolder interface{ uniqueKeys() []uniqueKey }
	// presenter reads back with defaults that are not stored, because they follow other fields.
	presenter interface{ presented() Object }
)

type reference struct {
	field  []string
	target Ref
}

type uniqueKey struct {
	field string
	key   string
	// conflict is the error's format; %q is the name of the object that holds key.
	conflict string
}

// Kind names a type of object. Its value is stored, and never changes.
type Kind string

// The kinds.
const (
	KindNamespace   Kind = "namespace"
	KindUser        Kind = "user"
	KindBackend     Kind = "backend"
	KindRoute       Kind = "route"
	KindRateLimit   Kind = "quota/rate-limit"
	KindConcurrency Kind = "quota/concurrency"
	KindLeaseCount  Kind = "quota/lease-count"
	KindQuotaConfig Kind = "quota_config"
	KindProxyConfig Kind = "proxy_config"
	KindKey         Kind = "key"
	KindAdminToken  Kind = "admin_token"

	KindBackendOverride Kind = "backend_override"
	KindACME            Kind = "acme"

	KindRule Kind = "rule"
	KindList Kind = "list"
	KindMap  Kind = "map"

	KindAPIKeyAuth   Kind = "auth/api_key"
	KindJWTAuth      Kind = "auth/jwt"
	KindOAuth        Kind = "auth/oauth"
	KindExternalAuth Kind = "auth/external"
)

// KindInfo says how a kind is spelled.
type KindInfo struct {
	Kind Kind
	// Block is the HCL block, and Type its first label where kinds share a block.
	// A kind with no Block never appears in files.
	Block, Type string
	// Path is the API's route under /v1/sys/.
	Path string
	// Singleton says that there is one such object, with an empty name.
	Singleton bool
	New       func() Object
}

// kinds is in the order that export prints.
var kinds = []KindInfo{
	{Kind: KindNamespace, Block: "namespace", Path: "namespaces", New: func() Object { return new(Namespace) }},
	{Kind: KindBackend, Block: "backend", Path: "backends", New: func() Object { return new(Backend) }},
	{Kind: KindAPIKeyAuth, Block: "auth", Type: "api_key", Path: "auth-providers", New: func() Object { return new(APIKeyAuth) }},
	{Kind: KindJWTAuth, Block: "auth", Type: "jwt", Path: "auth-providers", New: func() Object { return new(JWTAuth) }},
	{Kind: KindOAuth, Block: "auth", Type: "oauth", Path: "auth-providers", New: func() Object { return new(OAuth) }},
	{Kind: KindExternalAuth, Block: "auth", Type: "external", Path: "auth-providers", New: func() Object { return new(ExternalAuth) }},
	{Kind: KindUser, Block: "user", Path: "users", New: func() Object { return new(User) }},
	{Kind: KindRoute, Block: "route", Path: "routes", New: func() Object { return new(Route) }},
	{Kind: KindList, Block: "list", Path: "lists", New: func() Object { return new(List) }},
	{Kind: KindMap, Block: "map", Path: "maps", New: func() Object { return new(Map) }},
	{Kind: KindRule, Block: "rule", Path: "rules", New: func() Object { return new(Rule) }},
	{Kind: KindRateLimit, Block: "quota", Type: "rate-limit", Path: "quotas/rate-limit", New: func() Object { return new(RateLimit) }},
	{Kind: KindConcurrency, Block: "quota", Type: "concurrency", Path: "quotas/concurrency", New: func() Object { return new(Concurrency) }},
	{Kind: KindLeaseCount, Block: "quota", Type: "lease-count", Path: "quotas/lease-count", New: func() Object { return new(LeaseCount) }},
	{Kind: KindQuotaConfig, Block: "quota_config", Path: "quotas/config", Singleton: true, New: func() Object { return new(QuotaConfig) }},
	{Kind: KindProxyConfig, Block: "proxy_config", Path: "proxy/config", Singleton: true, New: func() Object { return new(ProxyConfig) }},
	{Kind: KindKey, New: func() Object { return new(Key) }},
	{Kind: KindAdminToken, New: func() Object { return new(AdminToken) }},
	{Kind: KindBackendOverride, New: func() Object { return new(BackendOverride) }},
	{Kind: KindACME, New: func() Object { return new(ACMEItem) }},
}

// Kinds lists every kind. The caller must not change it.
func Kinds() []KindInfo { return kinds }

// Info returns how k is spelled. New is nil for a kind that this release does not know.
func (k Kind) Info() KindInfo {
	for _, info := range kinds {
		if info.Kind == k {
			return info
		}
	}
	return KindInfo{Kind: k}
}

// Ref names an object.
type Ref struct {
	Kind Kind   `json:"kind"`
	Name string `json:"name"`
}

// RefOf returns the name of object.
func RefOf(object Object) Ref { return Ref{object.Kind(), object.ObjectName()} }

// String returns the head of the object's HCL block.
func (r Ref) String() string {
	info := r.Kind.Info()
	text := cmp.Or(info.Block, string(r.Kind))
	if info.Type != "" {
		text += fmt.Sprintf(" %q", info.Type)
	}
	if !info.Singleton {
		text += fmt.Sprintf(" %q", r.Name)
	}
	return text
}

// Compare orders refs by kind, then name.
func (r Ref) Compare(other Ref) int {
	return cmp.Or(cmp.Compare(r.Kind, other.Kind), strings.Compare(r.Name, other.Name))
}

// Decode makes a valid object of kind from what a user wrote, name included.
// The error is a *schema.Error if it concerns one field.
func Decode(kind Kind, value schema.Value) (Object, error) {
	object := kind.Info().New()
	if err := schema.Decode(value, object); err != nil {
		return nil, err
	}
	if err := object.Validate(); err != nil {
		return nil, err
	}
	return object, nil
}

// Present returns object as the API shows it: with its defaults, and without its secrets.
func Present(object Object) schema.Value {
	if p, ok := object.(presenter); ok {
		object = p.presented()
	}
	value := schema.Encode(object, schema.ForAPI)
	if info := object.Kind().Info(); info.Type != "" {
		value = value.With("type", schema.String(info.Type))
	}
	return value
}
