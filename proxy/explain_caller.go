package proxy

import (
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/proxy/internal/auth"
)

// assumedCaller stands in for a credential in a dry run. It counts as proved by a method that every route accepts.
type assumedCaller struct {
	// caller is nil for an anonymous request.
	caller *traffic.Caller
	// user is nil unless the caller is one of authd's own users.
	user *policy.User
	// disabled says that the question names a disabled user, whose request has a wrong credential and no caller.
	disabled bool
}

// identified returns the caller as identify knows it. A provider's caller is known only from authenticate on.
func (a *assumedCaller) identified() *traffic.Caller {
	if a.caller != nil && a.caller.Provider != "" {
		return nil
	}
	return a.caller
}

// assumeCaller returns the caller that question describes. It copies a user's Caller before
// it changes the roles or claims, because real requests share the original.
func (d *decision) assumeCaller(question traffic.Question) (*assumedCaller, error) {
	a := &assumedCaller{}
	provider, name, provided := strings.Cut(question.User, ":")
	if question.User == "" && len(question.Claims) > 0 {
		provider, provided = d.providerOfClaims()
	}
	switch {
	case provided:
		var err error
		a.caller, err = d.tables.assumeProviderCaller(provider, name, question)
		if err != nil {
			return nil, err
		}
	case question.User != "":
		identity := d.tables.users.Assume(question.User)
		a.caller = identity.Caller
		a.user = identity.User
		if a.caller == nil {
			names := d.tables.view.State.Names(policy.KindUser)
			return nil, schema.Errorf("user", "there is no user %.80q%s", question.User, schema.Suggest(question.User, names))
		}
		if a.user.Disabled {
			d.credentials.wrong = auth.AllMethods
			return &assumedCaller{disabled: true}, nil
		}
	case len(question.Roles) > 0:
		// No user can have this name, so only the roles affect the result.
		a.caller = traffic.NewCaller("", "(someone)")
		a.caller.Namespace = strings.Trim(question.Namespace, "/")
	}
	if len(question.Roles) > 0 {
		a.caller = new(*a.caller)
		a.caller.Roles = question.Roles
	}
	if len(question.Claims) > 0 && a.caller != nil {
		a.caller = new(*a.caller)
		a.caller.Claims = question.Claims
	}
	return a, nil
}

// providerOfClaims returns the first provider of the request's route whose tokens have claims.
func (d *decision) providerOfClaims() (name string, found bool) {
	r := d.lookUpRoute()
	if r == nil {
		return "", false
	}
	i := slices.IndexFunc(r.access.providers, func(name string) bool { return d.tables.providers.Method(name).ReadsClaims() })
	if i < 0 {
		return "", false
	}
	return r.access.providers[i], true
}

// assumeProviderCaller gives the caller the namespace and the roles that the provider would take from
// the claims. A namespace in the question outweighs the provider's.
func (t *tables) assumeProviderCaller(provider, name string, question traffic.Question) (*traffic.Caller, error) {
	caller := traffic.NewCaller(provider, name)
	if m := t.providers.Method(provider); m.ReadsClaims() {
		caller = m.Assume(name, question.Claims)
		if caller == nil || !t.users.HasNamespace(caller.Namespace) {
			return nil, schema.Errorf("claims", "the provider %q would answer 401: the name is invalid, or the namespace is unknown or outside the provider's", provider)
		}
	}
	if namespace := strings.Trim(question.Namespace, "/"); namespace != "" && !policy.Within(caller.Namespace, namespace) {
		caller.Namespace = namespace
	}
	return caller, nil
}
