package proxy

import (
	"cmp"
	"slices"
	"sync"

	"github.com/authd-proxy/authd/internal/pace"
	"github.com/authd-proxy/authd/internal/pathcase"
	"github.com/authd-proxy/authd/internal/persistent"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/auth"
	"github.com/authd-proxy/authd/proxy/internal/cors"
	"github.com/authd-proxy/authd/proxy/internal/descriptor"
	"github.com/authd-proxy/authd/proxy/internal/llm"
	"github.com/authd-proxy/authd/proxy/internal/provider"
	"github.com/authd-proxy/authd/proxy/internal/route"
	"github.com/authd-proxy/authd/proxy/internal/upstream"
)

// tables is one version of the policy, compiled for the pipeline. It never changes.
type tables struct {
	view *policy.View
	// config is never nil.
	config *policy.ProxyConfig
	// caseless says that paths are compared in any letter case.
	caseless  bool
	users     *auth.Directory
	providers *provider.Set
	shared    *routeList
	// userRoutes holds the routes of each user who has any, by the user's name.
	userRoutes persistent.Map[*routeList]

	// secretHeaders name the headers that credentials are read from.
	secretHeaders []string

	rules      ruleSet
	errorPages []errorPage
	prices     priceList
	// descriptors compiles its trees on the first call, so that a node without Envoy never does.
	descriptors func() descriptor.Trees
}

// folded returns path with its letter case folded, or "" if case matters.
func (t *tables) folded(path string) string {
	if t.caseless {
		return pathcase.Fold(path)
	}
	return ""
}

// compiledRoute is a route with all that a request needs of it worked out.
type compiledRoute struct {
	*policy.Route
	// owner is nil for a shared route.
	owner *policy.User
	// ownedName is "USER/ROUTE" if there is an owner.
	ownedName   string
	selector    *route.Selector
	access      access
	deniedPaths deniedPaths
	// cors is nil if the route has no such block.
	cors *cors.Policy
	// pool stays the backend's for as long as the route exists, since a backend that is in use cannot be deleted.
	pool *upstream.Pool
	// format is nil unless the route has an LLM API.
	format llm.Format

	requestEdits, responseEdits headerEdits
	rules                       ruleSet
	errorPages                  []errorPage
}

// compile returns the tables for view. It reuses every part of the current tables that view has not
// changed.
func (p *Proxy) compile(view *policy.View) *tables {
	next := tables{shared: &routeList{}}
	var before *policy.State
	if current := p.tables.Load(); current != nil {
		next = *current
		before = current.view.State
	}
	state := view.State
	next.view = view
	next.config = cmp.Or(policy.Get[*policy.ProxyConfig](state, ""), &policy.ProxyConfig{})
	if caseless := next.config.PathCase == policy.PathInsensitive; caseless != next.caseless {
		// No compiled route can be reused.
		next.caseless = caseless
		next.shared = &routeList{}
		next.userRoutes = persistent.Map[*routeList]{}
		before = nil
	}
	next.users = auth.NewDirectory(state, p.passwords, next.users)
	next.providers = provider.NewSet(state, p.logger, next.providers)
	p.updateSharedRoutes(&next, before)
	p.updateUserRoutes(&next, before)
	next.secretHeaders = slices.Concat(next.users.Headers(), next.providers.Headers)
	if !state.Same(before, policy.KindRule) {
		next.rules = compileGlobalRules(state, next.rules)
	}
	if !state.Same(before, policy.KindModel) {
		next.prices = compilePrices(state)
	}
	if !state.Same(before, policy.KindProxyConfig) {
		next.errorPages = compileErrorPages(next.config.ErrorPages)
	}
	if !state.Same(before, policy.KindRateLimit) {
		next.descriptors = sync.OnceValue(func() descriptor.Trees { return descriptor.Compile(state) })
	}
	return &next
}

func (p *Proxy) compileRoute(r *policy.Route, owner *policy.User, caseless bool) *compiledRoute {
	pace.Yield()
	compileSelector := route.Compile
	if caseless {
		compileSelector = route.CompileCaseless
	}
	compiled := &compiledRoute{
		Route:         r,
		owner:         owner,
		selector:      compileSelector(r),
		access:        compileAccess(r),
		deniedPaths:   compileDeniedPaths(r.DenyPaths, caseless),
		cors:          cors.Compile(r.CORS),
		format:        llm.FormatOf(string(r.API)),
		requestEdits:  compileEdits(r.RequestHeaders),
		responseEdits: compileEdits(r.ResponseHeaders),
		rules:         compileRouteRules(r),
		errorPages:    compileErrorPages(r.ErrorPages),
	}
	if owner != nil {
		compiled.ownedName = owner.Name + "/" + r.Name
	}
	if r.Backend != "" {
		compiled.pool = p.pools.Backend(r.Backend)
	} else if r.URL != "" {
		compiled.pool = p.pools.URL(r.URL)
	}
	return compiled
}
