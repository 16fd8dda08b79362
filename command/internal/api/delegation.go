package api

import (
	"cmp"
	"errors"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/authd-proxy/authd/internal/keypart"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/quota"
)

// This file confines a scoped token, which is an admin token with a namespace. Each step refuses what it does not know:
//
//	enterDelegation   the route must be delegable, and the call's filter lies in the token's namespace
//	admitDelegated    a write is marked as the token's, and its roles and fields are checked
//	confine           no command is committed, or tried out, that touches anything beyond the token
//	withoutOutsiders  a rejection names nothing that the token cannot see

// someNodeMissing replaces a warning that would name a member of the cluster.
const someNodeMissing = "the counts lack the requests of a node that did not answer"

func (c *call) isScoped() bool { return c.caller.token.IsScoped() }

// mayCall reports whether the caller's policy allows a route. A scoped token's quotas can
// only tighten, so whoever manages the users of a namespace may also set those.
func (h caller) mayCall(r *route) bool {
	setsOwnQuotas := h.policy == policy.UserAdmin && h.token.IsScoped() && r.policy == policy.QuotaAdmin
	return h.policy.Includes(r.policy) || h.policy == r.otherPolicy || setsOwnQuotas
}

// enterDelegation runs before the call's namespace is looked up, so that it does not reveal which exist.
func (c *call) enterDelegation() error {
	token := c.caller.token
	switch {
	case !c.isScoped():
		return nil
	case !c.route.delegable:
		return deniedf("this token is scoped to the namespace %q, and this call reaches beyond a namespace", token.Namespace)
	case c.namespace != "" && !policy.Within(c.namespace, token.Namespace):
		return deniedf("%v", token.OutsideError(c.namespace))
	}
	c.filter = cmp.Or(c.namespace, token.Namespace)
	return nil
}

func denied(err error) error {
	if err == nil {
		return nil
	}
	return deniedf("%v", err)
}

// checkReach returns a 403 if the caller is scoped, and may not change object.
func (c *call) checkReach(state *policy.State, object policy.Object) error {
	if !c.isScoped() || object == nil {
		return nil
	}
	return denied(c.caller.token.CheckReach(state, object))
}

func storedObject(state *policy.State, ref policy.Ref) policy.Object {
	if record := state.Record(ref); record != nil {
		return record.Object
	}
	return nil
}

// admitDelegated checks and completes one change by a token below root.
func (c *call) admitDelegated(state *policy.State, change *policy.Change) error {
	old := storedObject(state, change.Ref)
	if err := c.checkReach(state, old); err != nil || change.Object == nil {
		return err
	}
	if c.isScoped() {
		if err := c.claim(state, change.Object, old); err != nil {
			return err
		}
	}
	user, isUser := change.Object.(*policy.User)
	if !isUser {
		return nil
	}
	// The user is judged by, and completed from, the version that was read.
	*change = change.IfUnchanged(state.Record(change.Ref))
	stored, _ := old.(*policy.User)
	return denied(c.caller.token.AdmitUser(c.secrecy(), user, stored, c.input))
}

func (c *call) claim(state *policy.State, object, old policy.Object) error {
	token := c.caller.token
	if place, placed := placeOf(object); placed && !policy.Within(place, token.Namespace) {
		return denied(schema.Within(object.Kind().Info().NamespaceField, token.OutsideError(place)))
	}
	if err := cmp.Or(token.Claim(object, old), token.CheckReach(state, object), policy.CheckDelegatedQuota(object, old)); err != nil {
		return denied(err)
	}
	if old == nil {
		return denied(token.CheckRoom(state, object.Kind()))
	}
	return nil
}

// confine is the last check of a scoped token's command, whichever handler has made it.
func (c *call) confine(state *policy.State, command *policy.Command) error {
	if !c.isScoped() {
		return nil
	}
	if command.Prune || command.Edit != nil || command.Rollback != nil || command.Files != nil {
		return errDenied
	}
	for _, change := range command.Changes {
		if err := cmp.Or(c.checkReach(state, storedObject(state, change.Ref)), c.checkReach(state, change.Object)); err != nil {
			return err
		}
	}
	// Otherwise a racing write could put an object from outside in the place of one that was checked.
	// An override was judged by its quota, so that is written again as it is.
	if len(command.Changes) == 1 && command.Changes[0].Ref.Kind == policy.KindQuotaOverride {
		of, _ := policy.SplitOverrideRef(command.Changes[0].Ref)
		command.Changes = append(command.Changes, policy.Put(storedObject(state, of)))
	}
	pinVersions(state, command)
	return nil
}

// visibleForm returns what the caller may see of an object that it sees at all. object may be nil.
func (c *call) visibleForm(object policy.Object) policy.Object {
	if c.isScoped() {
		return policy.WithoutRouting(object)
	}
	return object
}

// likelyMistakes gives a scoped token only the warnings that follow from the object alone. The others compare it with
// every user and route.
func (c *call) likelyMistakes(state *policy.State, object policy.Object) []string {
	if c.isScoped() {
		state = policy.NewState()
	}
	return policy.LikelyMistakes(state, c.visibleForm(object))
}

var (
	quotedName = regexp.MustCompile(`"(?:[^"\\]|\\.)*"`)
	suggestion = regexp.MustCompile(`; did you mean "(?:[^"\\]|\\.)*"\?`)
)

// withoutOutsiders returns err with the names removed that a scoped token may not learn. The state
// machine knows of no scope, and names whatever object stands in the way.
func (c *call) withoutOutsiders(state *policy.State, err error) error {
	var rejection *policy.Error
	if !c.isScoped() || !errors.As(err, &rejection) {
		return err
	}
	hidden := *rejection
	hidden.Message = c.hideNames(state, rejection.Message)
	return &hidden
}

// hideNames keeps a quoted text only if the caller is known to see what it names.
func (c *call) hideNames(state *policy.State, message string) string {
	return quotedName.ReplaceAllStringFunc(suggestion.ReplaceAllString(message, ""), func(quoted string) string {
		if name, err := strconv.Unquote(quoted); err == nil && c.knowsName(state, name) {
			return quoted
		}
		return "(outside this token's view)"
	})
}

func (c *call) knowsName(state *policy.State, name string) bool {
	return policy.Within(name, c.caller.token.Namespace) || slices.ContainsFunc(policy.Kinds(), func(info policy.KindInfo) bool {
		if !info.Delegable {
			return false
		}
		object := storedObject(state, policy.Ref{Kind: info.Kind, Name: name})
		return name == info.Type || (object != nil && c.sees(object))
	})
}

// withoutOutsideUser returns a bucket key without the name of a user from another tenant. A route can admit
// such a user by name, and the request then counts against the quotas of the route's namespace.
func (c *call) withoutOutsideUser(d *quota.Definition, key string) string {
	if !c.isScoped() {
		return key
	}
	values := strings.Split(key, keypart.Separator)
	for i, value := range values {
		user := policy.Get[*policy.User](c.cachedView.State, value)
		if user != nil && !policy.Within(user.Namespace, c.caller.token.Namespace) && holdsCaller(d, i) {
			values[i] = "(outside)"
		}
	}
	return strings.Join(values, keypart.Separator)
}

// holdsCaller reports whether one part of a quota's bucket keys is the caller's name.
func holdsCaller(d *quota.Definition, part int) bool {
	if part < len(d.KeyParts) {
		return d.KeyParts[part].Kind == keypart.EntityThenAddress || d.KeyParts[part].Kind == keypart.EntityThenNothing
	}
	return d.GroupBy == quota.ByEntityThenAddress || d.GroupBy == quota.ByEntityThenNothing
}

// seesToken reports whether the caller may know of an admin token, which is nil for the node's root token.
func (c *call) seesToken(state *policy.State, token *policy.AdminToken) bool {
	return !c.isScoped() || state.Descends(token, c.caller.token.Accessor)
}

// scopeNewToken gives token the namespace and the roles that were asked for, or else those of its parent.
func (c *call) scopeNewToken(token *policy.AdminToken, in tokenRequest) error {
	parent := c.caller.token
	if parent != nil {
		token.Namespace = parent.Namespace
		token.AllowedRoles = parent.AllowedRoles
	}
	if in.Namespace != nil {
		token.Namespace = strings.Trim(*in.Namespace, "/")
		if token.Namespace == "" && !c.isScoped() {
			// An unset shell variable must not give a token the whole cluster.
			return invalidf("namespace: cannot be empty; leave it out for a token that works in every namespace")
		}
		if !policy.Within(token.Namespace, c.namespace) {
			token.Namespace = joinNamespace(c.namespace, token.Namespace)
		}
	}
	if in.AllowedRoles != nil {
		token.AllowedRoles = *in.AllowedRoles
		if !token.LimitsRoles() {
			return invalidf("allowed_roles: can be empty only with a namespace; leave it out for a token that may assign any role")
		}
	}
	return denied(token.CheckWithin(parent))
}
