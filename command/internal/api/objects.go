package api

import (
	"cmp"
	"maps"
	"net/http"
	"slices"
	"strings"
	"unicode"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/wallclock"
)

const sys = "/v1/sys/"

// collection is the kinds that share one API path. A name is unique across all of them.
type collection []policy.KindInfo

func collections() []collection {
	var all []collection
	for _, info := range policy.Kinds() {
		if i := slices.IndexFunc(all, func(k collection) bool { return k[0].Path == info.Path }); i >= 0 {
			all[i] = append(all[i], info)
		} else if info.Path != "" {
			all = append(all, collection{info})
		}
	}
	return all
}

func objectRoutes() []route {
	var all []route
	for _, k := range collections() {
		all = append(all, k.routes()...)
	}
	return all
}

func (k collection) routes() []route {
	info := k[0]
	noun := k.noun()
	readScope, listScope, writeScope := k.scopes()
	read := route{
		method: http.MethodGet, path: sys + info.Path, summary: "Read one " + noun, policy: policy.ReadOnly, scope: readScope, handle: k.read,
		id: "read" + k.typeName(), response: response{data: k.objectShape}, versioned: true, delegable: info.Delegable,
	}
	list := route{
		method: methodList, path: read.path, summary: "List every " + noun, policy: policy.ReadOnly, scope: listScope, handle: k.list, query: []string{"detailed"},
		id: "list" + k.typeName() + "s", response: response{data: k.listShape}, delegable: info.Delegable,
	}
	switch {
	case info.Nested:
		read.path += "/{name...}"
		list.handle = listNamespaces
		list.query = []string{"recursive"}
	case info.CheckName != nil:
		read.path += "/{name...}"
	case !info.Singleton:
		read.path += "/{name}"
	}
	read.query = []string{"defaults"}
	if policy.IsQuota(info.Kind) {
		read.query = append(read.query, "check")
	}
	change := func(method, verb string, handle handler) route {
		r := route{
			method: method, path: read.path, summary: verb + " " + noun, policy: cmp.Or(info.Writer, policy.Root), scope: writeScope, handle: handle,
			id: operationVerbs[method] + k.typeName(), response: k.writeResponse(method), dryRun: dryRunPreviewed, versioned: true, delegable: info.Delegable,
		}
		for _, kind := range k {
			if method != http.MethodDelete {
				r.body = append(r.body, policy.StructOf(kind))
			}
		}
		return r
	}
	if info.Singleton {
		read.summary = "Read the " + noun
		return []route{read, change(http.MethodPut, "Change the given fields of the", k.patch), change(http.MethodPatch, "Change the given fields of the", k.patch)}
	}
	return []route{
		list, read,
		change(http.MethodPut, "Create or replace one", k.put),
		change(http.MethodPatch, "Change the given fields of one", k.patch),
		change(http.MethodDelete, "Delete one", k.delete),
	}
}

var operationVerbs = map[string]string{http.MethodPut: "write", http.MethodPatch: "patch", http.MethodDelete: "delete"}

func (k collection) writeResponse(method string) response {
	switch {
	case method == http.MethodDelete:
		return noContent
	case k[0].Nested:
		return response{data: k.objectShape, mayBeEmpty: true}
	default:
		return noContentOrWarnings
	}
}

// scopes returns the scopes of the collection's routes. Among auth providers, only
// some kinds lie in a namespace. Reads then filter those, and writes need the root
// namespace, since a write could replace an object of a kind that is cluster-wide.
func (k collection) scopes() (read, list, write scope) {
	placed := 0
	for _, info := range k {
		if info.NamespaceField != "" {
			placed++
		}
	}
	switch placed {
	case 0:
		return scopeCluster, scopeCluster, scopeCluster
	case len(k):
		return scopeObject, scopeList, scopeObject
	default:
		return scopeObject, scopeList, scopeCluster
	}
}

func (k collection) noun() string {
	if len(k) > 1 {
		return strings.TrimSuffix(k[0].Path, "s")
	}
	return strings.TrimSpace(k[0].Type + " " + k[0].Block)
}

// typeName is the noun as operationIds spell it, such as "RateLimitQuota".
func (k collection) typeName() string {
	words := strings.FieldsFunc(k.noun(), func(r rune) bool { return !unicode.IsLetter(r) })
	for i, word := range words {
		words[i] = capitalised(word)
	}
	return strings.Join(words, "")
}

// name returns the full name of the object that the call is about.
func (k collection) name(c *call) string {
	if k[0].Nested {
		return joinNamespace(c.namespace, c.params["name"])
	}
	return c.params["name"]
}

// find returns the object that the call is about, in whichever namespace, or nil.
func (k collection) find(c *call, state *policy.State) *policy.Record {
	for _, info := range k {
		if record := state.Record(policy.Ref{Kind: info.Kind, Name: k.name(c)}); record != nil {
			return record
		}
	}
	return nil
}

// visible is like find, but returns errNotFound if there is no object that the call may
// see. A singleton that was never written is returned with its defaults.
func (k collection) visible(c *call, state *policy.State) (*policy.Record, error) {
	switch record := k.find(c, state); {
	case record == nil && k[0].Singleton:
		return &policy.Record{Object: k[0].New()}, nil
	case record == nil || !c.sees(record.Object):
		return nil, errNotFound
	default:
		return record, nil
	}
}

// checkVersion judges the call's preconditions. An object that the call may not see does not exist for it.
func (k collection) checkVersion(c *call, state *policy.State) error {
	ref := policy.Ref{Kind: k[0].Kind, Name: k.name(c)}
	record, _ := k.visible(c, state) // the only error is that there is none
	if record != nil {
		ref.Kind = record.Object.Kind()
	} else if len(k) > 1 {
		ref.Kind = policy.Kind(k.noun())
	}
	return c.checkVersion(ref, record)
}

// keepNameFree returns changes that do nothing, but conflict with a racing write that gives the
// name of a new object to one of another kind.
func (k collection) keepNameFree(object policy.Object) (changes []policy.Change) {
	for _, info := range k {
		if info.Kind != object.Kind() && info.Level <= object.Kind().Info().Level {
			changes = append(changes, policy.Delete(policy.Ref{Kind: info.Kind, Name: object.ObjectName()}).IfUnchanged(nil))
		}
	}
	return changes
}

func (k collection) read(c *call) (*reply, error) {
	state, err := c.state()
	if err != nil {
		return nil, err
	}
	record, err := k.visible(c, state)
	if err != nil {
		return nil, err
	}
	check, err := c.flag("check")
	if err != nil {
		return nil, err
	}
	if check && !c.isScoped() {
		c.warnings = state.Doubts(record.Object)
	}
	c.showVersion(record)
	return c.showObject(state, c.withVisibleEntries(record))
}

func present(state *policy.State, record *policy.Record) schema.Value {
	return policy.NewPresenter(state, wallclock.Now()).Present(record)
}

func (k collection) list(c *call) (*reply, error) {
	state, err := c.state()
	if err != nil {
		return nil, err
	}
	detailed, err := c.flag("detailed")
	if err != nil {
		return nil, err
	}
	records, err := k.pageRecords(c, state)
	if err != nil {
		return nil, err
	}
	var describe func(name string) schema.Value
	switch {
	case detailed:
		presenter := policy.NewPresenter(state, wallclock.Now())
		describe = func(name string) schema.Value { return presenter.Present(c.withVisibleEntries(records[name])) }
	case len(k) > 1:
		describe = func(name string) schema.Value {
			return schema.Value{}.With("type", schema.String(records[name].Object.Kind().Info().Type))
		}
	}
	return listFound(c, slices.Collect(maps.Keys(records)), describe)
}

func (k collection) put(c *call) (*reply, error) {
	body, err := k.objectBody(c)
	if err != nil {
		return nil, err
	}
	return k.store(c, func(state *policy.State) ([]policy.Change, error) {
		old := k.find(c, state)
		if old != nil && !c.sees(old.Object) {
			return nil, invalidf("%s exists outside the namespace %q, and all namespaces share their names", policy.RefOf(old.Object), c.filter)
		}
		object, err := k.decode(c, state, old, body)
		if err == nil && old != nil && c.isScoped() {
			// The mark is kept, so no warning should say that it is lost. admitDelegated reports any error.
			_ = c.caller.token.Claim(object, old.Object)
		}
		if err == nil && old != nil {
			c.warnings = policy.ReplacementWarnings(old.Object, object, body)
		}
		switch {
		case err != nil:
			return nil, err
		case old != nil && old.Object.Kind() != object.Kind():
			return []policy.Change{policy.Delete(policy.RefOf(old.Object)).IfUnchanged(old), policy.Put(object)}, nil
		case old == nil && c.preconditions.given():
			return append(k.keepNameFree(object), policy.Put(object)), nil
		case c.filter != "":
			// A racing write may put an object of this name in another namespace, which must not be replaced.
			return []policy.Change{policy.Put(object).IfUnchanged(old)}, nil
		default:
			return []policy.Change{policy.Put(object)}, nil
		}
	})
}

func (k collection) patch(c *call) (*reply, error) {
	patch, err := k.objectBody(c)
	if err != nil {
		return nil, err
	}
	// A write without an owner keeps the stored one, and an empty owner removes it.
	if owner, given := patch.Get("owner"); given && owner.Kind == schema.Null {
		patch = patch.With("owner", schema.String(""))
	}
	return k.store(c, func(state *policy.State) ([]policy.Change, error) {
		old, err := k.visible(c, state)
		if err != nil {
			return nil, err
		}
		stored := schema.Encode(policy.WithoutDroppedExpirations(c.patchBase(old.Object), patch), schema.ForFile)
		// A password is stored as its hash, so that is what a patch of it replaces or removes.
		if password, given := patch.Get("password"); given && password.Text != schema.Keep {
			stored = stored.Without("password_hash")
		}
		object, err := collection{old.Object.Kind().Info()}.decode(c, state, old, stored.Merge(patch))
		if err != nil {
			return nil, err
		}
		c.warnings = policy.LossWarnings(old.Object, object)
		return []policy.Change{policy.Put(object).IfUnchanged(old)}, invalid(policy.NotePatchedEntries(old.Object, object))
	})
}

// change is call.change, if the object meets the call's preconditions.
func (k collection) change(c *call, plan func(*policy.State) ([]policy.Change, error)) (*reply, error) {
	return c.change(func(state *policy.State) ([]policy.Change, error) {
		if k[0].Nested {
			// The name alone says where it lies, so the answer need not depend on whether it exists.
			if err := c.checkReach(state, &policy.Namespace{Name: k.name(c)}); err != nil {
				return nil, err
			}
		}
		if err := k.checkVersion(c, state); err != nil {
			return nil, err
		}
		return plan(state)
	})
}

// store makes a change and answers 204. As Vault does, it answers 200 if there are warnings, and with the object
// for a namespace.
func (k collection) store(c *call, plan func(*policy.State) ([]policy.Change, error)) (*reply, error) {
	if _, err := k.change(c, plan); err != nil {
		return nil, err
	}
	state := c.stateAfterWrite()
	record := k.find(c, state)
	if record == nil {
		return nil, nil
	}
	c.showWrittenVersion(policy.RefOf(record.Object))
	if k[0].Nested {
		return data(c, present(state, record))
	}
	if !c.dryRun {
		for _, warning := range c.warnings {
			// Terraform does not show a warning to its user.
			c.server.config.Logger.Warn("a write may not do what was meant", "object", policy.RefOf(record.Object).String(), "warning", warning)
		}
	}
	c.warnings = append(c.warnings, c.likelyMistakes(state, record.Object)...)
	if len(c.warnings) == 0 {
		return nil, nil
	}
	return data[*struct{}](c, nil)
}

// decode makes the sealed object that body describes.
func (k collection) decode(c *call, state *policy.State, old *policy.Record, body schema.Value) (policy.Object, error) {
	info, err := k.kindOf(body, old)
	if err != nil {
		return nil, err
	}
	if info.Type != "" {
		body = body.Without("type")
	}
	for _, field := range info.Derived {
		body = body.Without(field)
	}
	if !info.Singleton {
		given, _ := body.Get("name")
		if name := strings.TrimSuffix(given.Text, "/"); name != "" && name != k.name(c) && name != c.params["name"] {
			return nil, invalidf("name: the body says %.80q but the path says %.80q, and an object cannot be renamed", given.Text, k.name(c))
		}
		body = body.With("name", schema.String(k.name(c)))
	}
	object, err := policy.Decode(info.Kind, c.place(info, body))
	if err == nil {
		err = policy.CheckDeadlines(object, old, wallclock.Now())
	}
	if err != nil {
		return nil, invalid(err)
	}
	return object, c.seal(state, object)
}

// kindOf returns the kind that the body's "type" names. Without a type, it returns the
// collection's only kind, or else the kind of the stored object.
func (k collection) kindOf(body schema.Value, old *policy.Record) (policy.KindInfo, error) {
	var types []string
	for _, info := range k {
		types = append(types, info.Type)
	}
	given, _ := body.Get("type")
	switch {
	case k[0].Type == "" || (given.Text == "" && len(k) == 1):
		return k[0], nil
	case given.Text == "" && old != nil:
		return old.Object.Kind().Info(), nil
	}
	chosen, err := schema.Choose(given.Text, types)
	if chosen == "" {
		return k[0], invalid(cmp.Or(schema.Within("type", err), schema.Errorf("type", "give one of %s", strings.Join(types, ", "))))
	}
	return k[slices.Index(types, chosen)], nil
}

func (k collection) delete(c *call) (*reply, error) {
	return k.change(c, func(state *policy.State) ([]policy.Change, error) {
		old := k.find(c, state)
		if old == nil || !c.sees(old.Object) {
			return nil, nil
		}
		return policy.Deletion(state, old), nil
	})
}
