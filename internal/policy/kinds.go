package policy

import (
	"reflect"
	"slices"

	"github.com/authd-proxy/authd/internal/feature"
)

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

	KindQuotaOverride   Kind = "quota_override"
	KindBackendOverride Kind = "backend_override"
	KindACME            Kind = "acme"
	KindIdempotencyKey  Kind = "idempotency_key"

	KindRule Kind = "rule"
	KindList Kind = "list"
	KindMap  Kind = "map"

	KindModel Kind = "model"

	KindAPIKeyAuth   Kind = "auth/api_key"
	KindJWTAuth      Kind = "auth/jwt"
	KindOAuth        Kind = "auth/oauth"
	KindExternalAuth Kind = "auth/external"
)

// KindInfo is all that other code needs to know of a kind. The state machine,
// config files, the API and the CLI read it, and none of them lists kinds.
type KindInfo struct {
	Kind Kind
	New  func() Object
	// Level is the feature level that added the kind. Zero is the first.
	Level feature.Level

	// Block is the HCL block, and Type its first label where kinds share a block.
	// A kind with no Block never appears in files.
	Block, Type string
	// Singleton says that there is one such object, with an empty name.
	Singleton bool
	// Nested says that a name is a path, such as "acme/eng", which an API call gives relative to its namespace.
	Nested bool
	// CheckName is set if a name has rules of its own, in place of those of ValidateName. It may then hold slashes.
	CheckName func(string) error

	// Path is the API's route under /v1/sys/. A kind with no Path has no generic routes.
	Path string
	// Writer is the least admin policy that may write the kind. Empty means Root.
	Writer AdminPolicy
	// Delegable says that a scoped token may use the kind's routes. AdminToken.CheckReach must then know the kind.
	Delegable bool
	// NamespaceField is the field that puts an object in a namespace. If it is
	// empty, the objects belong to the whole cluster.
	NamespaceField string
	// Derived are the fields that a read adds. A write ignores them, so that a read can be written back.
	Derived []string

	// labels returns the labels of the block of the object that has a name. If it is nil, the name is the label.
	labels func(name string) []string
	// authMethod says that a route may list an object among its auth methods.
	authMethod bool
	// dependent says that an object is deleted with the object that it refers to.
	// An object of any other kind makes that delete fail.
	dependent bool
	// issued says that the objects are credentials that authd hands out or obtains by itself, or records of that.
	// A change of one makes no revision, so no rollback can bring one back.
	issued bool
	// perCluster says that each cluster has its own objects, which a primary does not send to its secondaries.
	perCluster bool
	// limitsRequests says that an object is, or may imply, a quota that the limiter enforces.
	limitsRequests bool
	// shapesQuotas says that a change of an object can change how other objects' quotas compile.
	shapesQuotas bool
}

// kinds is in the order that export prints.
var kinds = []KindInfo{
	{
		Kind: KindNamespace, New: newOf[Namespace], Block: "namespace", Nested: true,
		Path: "namespaces", Writer: UserAdmin, Delegable: true, NamespaceField: "name", Derived: []string{"id", "path"},
	},
	{Kind: KindBackend, New: newOf[Backend], Block: "backend", Path: "backends"},
	{
		Kind: KindAPIKeyAuth, New: newOf[APIKeyAuth], Block: "auth", Type: "api_key",
		Path: "auth-providers", authMethod: true, shapesQuotas: true,
	},
	{
		Kind: KindJWTAuth, New: newOf[JWTAuth], Block: "auth", Type: "jwt",
		Path: "auth-providers", NamespaceField: "namespace", authMethod: true, shapesQuotas: true,
	},
	{
		Kind: KindOAuth, New: newOf[OAuth], Block: "auth", Type: "oauth",
		Path: "auth-providers", NamespaceField: "namespace", authMethod: true, shapesQuotas: true,
	},
	{
		Kind: KindExternalAuth, New: newOf[ExternalAuth], Block: "auth", Type: "external",
		Path: "auth-providers", NamespaceField: "namespace",
	},
	{Kind: KindUser, New: newOf[User], Block: "user", Path: "users", Writer: UserAdmin, Delegable: true, NamespaceField: "namespace", limitsRequests: true},
	{Kind: KindRoute, New: newOf[Route], Block: "route", Path: "routes", NamespaceField: "namespace"},
	{Kind: KindList, New: newOf[List], Block: "list", Path: "lists"},
	{Kind: KindMap, New: newOf[Map], Block: "map", Path: "maps"},
	{Kind: KindModel, New: newOf[Model], Level: 2, Block: "model", Path: "models", CheckName: validateModelName},
	{Kind: KindRule, New: newOf[Rule], Block: "rule", Path: "rules"},
	{
		Kind: KindRateLimit, New: newOf[RateLimit], Block: "quota", Type: "rate-limit",
		Path: "quotas/rate-limit", Writer: QuotaAdmin, Delegable: true, NamespaceField: "path", limitsRequests: true,
	},
	{
		Kind: KindConcurrency, New: newOf[Concurrency], Block: "quota", Type: "concurrency",
		Path: "quotas/concurrency", Writer: QuotaAdmin, Delegable: true, NamespaceField: "path", limitsRequests: true,
	},
	{
		Kind: KindLeaseCount, New: newOf[LeaseCount], Block: "quota", Type: "lease-count",
		Path: "quotas/lease-count", Writer: QuotaAdmin, Delegable: true, NamespaceField: "path", Derived: []string{"counter"},
	},
	{Kind: KindQuotaOverride, New: newOf[QuotaOverride], Level: 2, Block: "quota_override", dependent: true, labels: overrideLabels},
	{
		Kind: KindQuotaConfig, New: newOf[QuotaConfig], Block: "quota_config", Singleton: true,
		Path: "quotas/config", Writer: QuotaAdmin, shapesQuotas: true,
	},
	{
		Kind: KindProxyConfig, New: newOf[ProxyConfig], Block: "proxy_config", Singleton: true,
		Path: "proxy/config", shapesQuotas: true,
	},
	{Kind: KindKey, New: newOf[Key], dependent: true, issued: true},
	{Kind: KindAdminToken, New: newOf[AdminToken], NamespaceField: "namespace", dependent: true, issued: true},
	{Kind: KindBackendOverride, New: newOf[BackendOverride], dependent: true},
	{Kind: KindACME, New: newOf[ACMEItem], issued: true, perCluster: true},
	{Kind: KindIdempotencyKey, New: newOf[IdempotencyKey], Level: 2, issued: true},
}

// These lists follow from kinds, and keep its order.
var (
	quotaKinds    = kindsWhere(func(info KindInfo) bool { return info.Block == "quota" })
	providerKinds = kindsWhere(func(info KindInfo) bool { return info.Block == "auth" })
	methodKinds   = kindsWhere(func(info KindInfo) bool { return info.authMethod })
	limitingKinds = kindsWhere(func(info KindInfo) bool { return info.limitsRequests })
	shapingKinds  = kindsWhere(func(info KindInfo) bool { return info.shapesQuotas })

	perClusterKinds = kindsWhere(func(info KindInfo) bool { return info.perCluster })
)

// sortedKinds does not depend on the order of kinds, which a release may change.
var sortedKinds = slices.Sorted(slices.Values(kindsWhere(func(KindInfo) bool { return true })))

func newOf[T any, P interface {
	*T
	Object
}]() Object {
	return P(new(T))
}

func kindsWhere(holds func(KindInfo) bool) []Kind {
	var found []Kind
	for _, info := range kinds {
		if holds(info) {
			found = append(found, info.Kind)
		}
	}
	return slices.Clip(found)
}

// Kinds lists every kind. The caller must not change it.
func Kinds() []KindInfo { return kinds }

// StructOf returns the struct type of a kind's objects.
func StructOf(info KindInfo) reflect.Type { return reflect.TypeOf(info.New()).Elem() }

// ProviderKinds lists the kinds whose objects are Providers. The caller must not change it.
func ProviderKinds() []Kind { return providerKinds }

// IsQuota reports whether the objects of a kind are quotas.
func IsQuota(kind Kind) bool { return slices.Contains(quotaKinds, kind) }

// Info returns what is known of k. New is nil for a kind that this release does not know.
func (k Kind) Info() KindInfo {
	for i := range kinds {
		if kinds[i].Kind == k {
			return kinds[i]
		}
	}
	return KindInfo{Kind: k}
}
