package policy

import (
	"fmt"
	"math"
	"reflect"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/schema"
)

// LikelyMistakes returns the warnings about a stored object that are sure enough for every write to report.
// Doubts adds those that a later write may well settle.
func LikelyMistakes(s *State, object Object) []string {
	warnings := paddedRoles(object)
	q, isQuota := object.(quotaObject)
	if !isQuota {
		return warnings
	}
	scope := q.scope()
	_, rest := s.SplitPath(scope.Path)
	if name, found := strings.CutPrefix(rest, "auth/"); found && name != "" && !strings.ContainsAny(name, "/*") && s.paths.vaultRoutes == 0 {
		const format = "the path %q is exact, unlike a mount in Vault, so this quota does not cover %q; write %q for all below it"
		warnings = append(warnings, fmt.Sprintf(format, scope.Path, scope.Path+"/login", scope.Path+"/"))
	}
	if warning, misspelt := s.unknownUser(scope.User); misspelt {
		warnings = append(warnings, warning)
	}
	warnings = append(warnings, s.delegationWarnings(scope)...)
	if isForAnIncident(q) {
		warnings = append(warnings, throttleWarnings(q)...)
	}
	return warnings
}

// unknownUser returns a warning if no caller can have this name, and whether it is close to one that can.
func (s *State) unknownUser(name string) (warning string, misspelt bool) {
	const format = "there is no %s %.80q, so this quota limits nobody yet%s"
	provider, _, provided := strings.Cut(name, ":")
	if name == "" || (!provided && s.Record(Ref{KindUser, name}) != nil) {
		return "", false
	}
	if !provided {
		suggestion := schema.Suggest(name, s.namesLike(KindUser, name))
		return fmt.Sprintf(format, "user", name, suggestion), suggestion != ""
	}
	var providers []string
	for _, kind := range providerKinds {
		providers = append(providers, s.Names(kind)...)
	}
	if slices.Contains(providers, provider) {
		return "", false
	}
	suggestion := schema.Suggest(provider, providers)
	return fmt.Sprintf(format, "auth provider", provider, suggestion), suggestion != ""
}

// maxSuggestionCandidates bounds the names that one suggestion is chosen from.
const maxSuggestionCandidates = 1000

// namesLike returns the names of one kind, in order. If there are too many, it returns those that start most like name.
func (s *State) namesLike(kind Kind, name string) (names []string) {
	for shared := min(len(name), maxNameSize); shared >= 0; shared-- {
		for other := range s.tables[kind].WithPrefix(name[:shared]) {
			if shared < min(len(name), maxNameSize) && strings.HasPrefix(other, name[:shared+1]) {
				continue
			}
			names = append(names, other)
			if len(names) == maxSuggestionCandidates {
				return slices.Sorted(slices.Values(names))
			}
		}
	}
	return slices.Sorted(slices.Values(names))
}

func paddedRoles(object Object) (warnings []string) {
	walkFields(reflect.ValueOf(object), nil, func(field reflect.Value, path []string) {
		if !slices.Contains([]string{"role", "roles", "allowed_roles"}, path[len(path)-1]) {
			return
		}
		roles, _ := field.Interface().([]string)
		if field.Kind() == reflect.String {
			roles = []string{field.String()}
		}
		for _, role := range roles {
			if trimmed := strings.TrimSpace(role); trimmed != role {
				warnings = append(warnings, fmt.Sprintf("the role %q starts or ends with white space, so it is not the role %q", role, trimmed))
			}
		}
	})
	return warnings
}

// LossWarnings says what is lost by replacing old with object, however that was written. No secret affects the result.
func LossWarnings(old, object Object) []string {
	return append(KeptTokenWarnings(old, object), LostUsageWarnings(old, object)...)
}

// vaultQuotaFields are the fields that Vault's quotas have.
var vaultQuotaFields = []string{"name", "type", "path", "role", "inheritable", "rate", "interval", "block_interval", "group_by", "secondary_rate", "max_leases"}

// ReplacementWarnings says what a client probably did not mean by replacing old with object, which it wrote as body.
func ReplacementWarnings(old, object Object, body schema.Value) (warnings []string) {
	if namespace, isNamespace := object.(*Namespace); isNamespace {
		return namespace.replacementWarnings(old.(*Namespace))
	}
	if old.Kind() != KindRateLimit && old.Kind() != KindLeaseCount {
		return KeptTokenWarnings(old, object)
	}
	isOwn := func(f schema.Field) bool { return !slices.Contains(vaultQuotaFields, f.Name) }
	var reset []string
	before, after := Present(old), Present(object)
	for _, f := range schema.Encode(old, schema.ForFile).Fields {
		was, _ := before.Get(f.Name)
		now, _ := after.Get(f.Name)
		// A write that names no owner keeps the stored one.
		if isOwn(f) && f.Name != "owner" && !reflect.DeepEqual(was, now) {
			reset = append(reset, f.Name)
		}
	}
	// A client that sends one of authd's own fields knows of them.
	if len(reset) > 0 && !slices.ContainsFunc(body.Fields, isOwn) {
		const format = "a write replaces the whole quota, so these fields, which Vault does not have, returned to their defaults: %s; use PATCH to keep them"
		warnings = append(warnings, fmt.Sprintf(format, strings.Join(reset, ", ")))
	}
	if q, isRate := object.(*RateLimit); isRate && old.Kind() == KindRateLimit {
		warnings = append(warnings, q.staleDefaults(old.(*RateLimit))...)
	}
	return append(warnings, LostUsageWarnings(old, object)...)
}

// staleDefaults finds the defaults that followed the old rate, and were read and written back with a new one.
func (q *RateLimit) staleDefaults(old *RateLimit) (warnings []string) {
	const format = "%s stays at %v, the default for the old rate; leave %[1]s out to make it follow the new rate of %[3]v"
	burstFor := func(of *RateLimit) schema.Amount {
		return schema.Amount(of.Count.traits().Amount(int64(math.Ceil(of.counted(of.Rate)))))
	}
	oldBurst := burstFor(old)
	if q.Burst == oldBurst && (old.Burst == 0 || old.Burst == oldBurst) && burstFor(q) != oldBurst {
		warnings = append(warnings, fmt.Sprintf(format, "burst", float64(q.Burst), float64(q.Rate)))
	}
	if q.SecondaryRate == old.Rate && (old.SecondaryRate == 0 || old.SecondaryRate == old.Rate) && q.Rate != old.Rate {
		warnings = append(warnings, fmt.Sprintf(format, "secondary_rate", float64(q.SecondaryRate), float64(q.Rate)))
	}
	return warnings
}
