package api

import (
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/wallclock"
)

// overrideRoutes reach an override through its quota, so a call sees an override only if it sees the quota.
func overrideRoutes() []route {
	var all []route
	overrides := collection{policy.KindQuotaOverride.Info()}
	for _, k := range collections() {
		if !policy.TakesOverrides(k[0].Kind) {
			continue
		}
		list := sys + k[0].Path + "/{name}/overrides"
		one := list + "/{key}"
		name := k.typeName() + "Override"
		all = append(all, route{
			method: methodList, path: list, summary: "List the overrides of one " + k.noun(),
			policy: policy.ReadOnly, scope: scopeList, delegable: true, handle: k.listOverrides, query: []string{"detailed"},
			id: "list" + name + "s", response: response{data: overrides.listShape},
		}, route{
			method: http.MethodGet, path: one, summary: "Read one override of a " + k.noun(),
			policy: policy.ReadOnly, scope: scopeObject, delegable: true, handle: k.readOverride,
			id: "read" + name, response: response{data: overrides.objectShape}, versioned: true,
		}, route{
			method: http.MethodPut, path: one, summary: "Create or replace one override of a " + k.noun(),
			policy: policy.QuotaAdmin, otherPolicy: policy.UserAdmin, scope: scopeObject, delegable: true, handle: k.putOverride, body: bodyOf[policy.QuotaOverride](),
			id: "write" + name, response: noContent, dryRun: dryRunPreviewed, versioned: true,
		}, route{
			method: http.MethodDelete, path: one, summary: "Delete one override of a " + k.noun(),
			policy: policy.QuotaAdmin, otherPolicy: policy.UserAdmin, scope: scopeObject, delegable: true, handle: k.deleteOverride,
			id: "delete" + name, response: noContent, dryRun: dryRunPreviewed, versioned: true,
		})
	}
	return all
}

// overridePath matches a decoded path that names an override. Its groups are all before the key, the
// quota's type, the quota's name, and the key.
var overridePath = regexp.MustCompile(`(?s)^(` + sys + `quotas/([^/]+)/([^/]+)/overrides/)(.+)$`)

// withKeyAsSegment makes one segment of an override's key, which may hold slashes anywhere.
func withKeyAsSegment(path string) string {
	if groups := overridePath.FindStringSubmatch(path); groups != nil {
		return groups[1] + url.PathEscape(groups[4])
	}
	return path
}

// overriddenQuota names the quota in the call's path. A quota that the call may not see does not exist for it.
func (k collection) overriddenQuota(c *call, state *policy.State) (policy.Ref, error) {
	ref := policy.Ref{Kind: k[0].Kind, Name: k.name(c)}
	record, err := k.visible(c, state)
	switch {
	case c.isRead():
		return ref, err
	case err != nil:
		return ref, failf(http.StatusNotFound, "%s does not exist", ref)
	}
	return ref, c.checkReach(state, record.Object)
}

// overrideRef names the override in the call's path, which need not exist, and judges the call's preconditions by it.
func (k collection) overrideRef(c *call, state *policy.State) (policy.Ref, error) {
	of, err := k.overriddenQuota(c, state)
	if err != nil {
		return of, err
	}
	key, err := c.revealKey(of, unescapedKey(c))
	if err != nil {
		return of, err
	}
	key, err = policy.StoredOverrideKey(state, of, key)
	if err != nil {
		return of, invalid(err)
	}
	ref := policy.OverrideRef(of, key)
	return ref, c.checkVersion(c.hideRef(ref), state.Record(ref))
}

func unescapedKey(c *call) string {
	key, _ := url.PathUnescape(c.params["key"]) // withKeyAsSegment has escaped it
	return key
}

func (k collection) listOverrides(c *call) (*reply, error) {
	state, err := c.state()
	if err != nil {
		return nil, err
	}
	detailed, err := c.flag("detailed")
	if err != nil {
		return nil, err
	}
	of, err := k.overriddenQuota(c, state)
	if err != nil {
		return nil, err
	}
	var keys []string
	overrides := map[string]policy.Object{}
	for record := range policy.Overrides(state, of) {
		shown := c.withHiddenKey(record.Object).(*policy.QuotaOverride)
		keys = append(keys, shown.Key)
		if detailed {
			overrides[shown.Key] = shown
		}
	}
	var describe func(key string) schema.Value
	if detailed {
		describe = func(key string) schema.Value { return policy.Present(overrides[key]) }
	}
	return listPage(c, keys, describe)
}

func (k collection) readOverride(c *call) (*reply, error) {
	state, err := c.state()
	if err != nil {
		return nil, err
	}
	ref, err := k.overrideRef(c, state)
	if err != nil {
		return nil, err
	}
	record := state.Record(ref)
	if record == nil {
		return nil, errNotFound
	}
	c.showVersion(record)
	return data(c, policy.Present(c.withHiddenKey(record.Object)))
}

func (k collection) putOverride(c *call) (*reply, error) {
	body, err := k.objectBody(c)
	if err != nil {
		return nil, err
	}
	var ref policy.Ref
	_, err = c.change(func(state *policy.State) (_ []policy.Change, err error) {
		ref, err = k.overrideRef(c, state)
		if err != nil {
			return nil, err
		}
		object, err := c.decodeOverride(ref, body)
		if err != nil {
			return nil, err
		}
		return []policy.Change{policy.Put(object)}, nil
	})
	if err == nil {
		c.showWrittenVersion(ref)
	}
	return nil, c.hideRejection(err)
}

// decodeOverride makes the override that body describes. The body may repeat what the path says, as a read does.
func (c *call) decodeOverride(ref policy.Ref, body schema.Value) (policy.Object, error) {
	of, key := policy.SplitOverrideRef(ref)
	for _, field := range []struct{ name, stored, inPath string }{
		{"type", of.Kind.Info().Type, of.Kind.Info().Type},
		{"quota", of.Name, of.Name},
		{"key", key, unescapedKey(c)},
	} {
		if given, _ := body.Get(field.name); given.Text != "" && given.Text != field.inPath && given.Text != c.hideHashes(field.stored) {
			return nil, invalidf("%s: the body and the path differ, and an override cannot be moved", field.name)
		}
		body = body.With(field.name, schema.String(field.stored))
	}
	object, err := policy.Decode(policy.KindQuotaOverride, body)
	if err == nil {
		err = policy.CheckDeadlines(object, nil, wallclock.Now())
	}
	return object, invalid(err)
}

func (k collection) deleteOverride(c *call) (*reply, error) {
	_, err := c.change(func(state *policy.State) ([]policy.Change, error) {
		ref, err := k.overrideRef(c, state)
		if err != nil || state.Record(ref) == nil {
			return nil, err
		}
		return policy.Deletion(state, state.Record(ref)), nil
	})
	return nil, c.hideRejection(err)
}

// bindOverrides binds the overrides that an apply writes. A token below root must not learn whether it has
// guessed a credential, so its plan leaves out the overrides whose keys are credentials.
func (c *call) bindOverrides(state *policy.State, changes []policy.Change) (bound []policy.Change, _ error) {
	objects := make([]policy.Object, len(changes))
	for i, change := range changes {
		objects[i] = change.Object
	}
	binder := policy.NewOverrideBinder(state, objects, wallclock.Now())
	for _, change := range changes {
		if o, isOverride := change.Object.(*policy.QuotaOverride); isOverride {
			if rejection := binder.Bind(o); rejection != nil {
				return nil, locatedFailure(rejection)
			}
			o.Key = c.revealStoredKey(state, o.QuotaRef(), o.Key)
			change.Ref = policy.RefOf(o)
		}
		if c.isRoot() || !binder.HashesKey(change.Ref) {
			bound = append(bound, change)
		}
	}
	if len(bound) < len(changes) {
		c.warnings = append(c.warnings, "this plan leaves out the overrides whose keys are credentials; only a root token may plan those")
	}
	return bound, nil
}

// auditedPath returns the call's path, with a hash in the place of an override's key that may be a credential.
func (c *call) auditedPath() string {
	groups := overridePath.FindStringSubmatch(c.path)
	if groups == nil {
		return strings.Trim(c.path, "/")
	}
	key := groups[4]
	kind := policy.Kind("quota/" + groups[2])
	isPlain := false
	if policy.TakesOverrides(kind) {
		d := c.server.config.Cluster.View().Definition(policy.Ref{Kind: kind, Name: groups[3]})
		isPlain = d != nil && !d.SecretKeys
	}
	if !isPlain {
		key = c.server.config.Audit.Hash(key)
	}
	return strings.TrimPrefix(groups[1], "/") + key
}
