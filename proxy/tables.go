package proxy

import (
	"cmp"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/pathcase"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/auth"
	"github.com/authd-proxy/authd/proxy/internal/cors"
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
	// userRoutes holds the routes of each user who has any.
	userRoutes map[*policy.User]*routeList

	// secretHeaders name the headers that credentials are read from.
	secretHeaders []string

	rules      ruleSet
	errorPages []errorPage
}

// folded returns path with its letter case folded, or "" if case matters.
func (t *tables) folded(path string) string {
	if t.caseless {
		return pathcase.Fold(path)
	}
	return ""
}

// routeList is routes in the order in which they are tried.
type routeList struct {
	routes []*compiledRoute
	index  *route.Table
	// hasCORS and matchesPaths say that some route has a cors block, and that some matches on more of the path than a prefix.
	hasCORS, matchesPaths bool
}

// compiledRoute is a route with all that a request needs of it worked out.
type compiledRoute struct {
	*policy.Route
	// owner is nil for a shared route.
	owner    *policy.User
	selector *route.Selector
	access   access
	// cors is nil if the route has no such block.
	cors *cors.Policy
	pool *upstream.Pool

	requestEdits, responseEdits headerEdits
	rules                       ruleSet
	errorPages                  []errorPage
}

// compile returns the tables for view. It reuses every part of the current tables that view has not
// changed.
func (p *Proxy) compile(view *policy.View) *tables {
	next := tables{shared: newRouteList(nil)}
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
		next.userRoutes = nil
		before = nil
	}
	next.users = auth.NewDirectory(state, p.passwords, next.users)
	next.providers = provider.NewSet(state, p.logger, next.providers)
	if !state.Same(before, policy.KindRoute, policy.KindBackend) {
		next.shared = p.compileShared(state, next.shared, next.caseless)
	}
	if !state.Same(before, policy.KindUser, policy.KindBackend) {
		next.userRoutes = p.compileUserRoutes(state, next.userRoutes, next.caseless)
	}
	next.secretHeaders = slices.Concat(next.users.Headers(), next.providers.Headers)
	if !state.Same(before, policy.KindRule) {
		next.rules = compileGlobalRules(state, next.rules)
	}
	if !state.Same(before, policy.KindProxyConfig) {
		next.errorPages = compileErrorPages(next.config.ErrorPages)
	}
	return &next
}

func (p *Proxy) compileShared(state *policy.State, previous *routeList, caseless bool) *routeList {
	routes := make([]*compiledRoute, 0, state.Len(policy.KindRoute))
	fresh := make(map[*policy.Route]bool, cap(routes))
	for r := range policy.All[*policy.Route](state) {
		fresh[r] = true
	}
	// Routes that stay keep their order, which leaves the sort little to do.
	for _, r := range previous.routes {
		if fresh[r.Route] && !p.hasStalePool(r) {
			routes = append(routes, r)
			delete(fresh, r.Route)
		}
	}
	for r := range fresh {
		routes = append(routes, p.compileRoute(r, nil, caseless))
	}
	slices.SortFunc(routes, func(a, b *compiledRoute) int { return route.Compare(a.selector, b.selector) })
	return newRouteList(routes)
}

func (p *Proxy) compileUserRoutes(state *policy.State, previous map[*policy.User]*routeList, caseless bool) map[*policy.User]*routeList {
	own := make(map[*policy.User]*routeList, len(previous))
	for user := range policy.All[*policy.User](state) {
		if len(user.Routes) == 0 {
			continue
		}
		list := previous[user]
		if list == nil || slices.ContainsFunc(list.routes, p.hasStalePool) {
			var routes []*compiledRoute
			for _, r := range user.OwnRoutes() {
				routes = append(routes, p.compileRoute(&r, user, caseless))
			}
			list = newRouteList(routes)
		}
		own[user] = list
	}
	return own
}

// hasStalePool reports whether the route's backend has been given another pool since the route was compiled.
func (p *Proxy) hasStalePool(r *compiledRoute) bool {
	return r.Backend != "" && r.pool != p.pools.Backend(r.Backend)
}

func (p *Proxy) compileRoute(r *policy.Route, owner *policy.User, caseless bool) *compiledRoute {
	compileSelector := route.Compile
	if caseless {
		compileSelector = route.CompileCaseless
	}
	compiled := &compiledRoute{
		Route:         r,
		owner:         owner,
		selector:      compileSelector(r),
		access:        compileAccess(r),
		cors:          cors.Compile(r.CORS),
		requestEdits:  compileEdits(r.RequestHeaders),
		responseEdits: compileEdits(r.ResponseHeaders),
		rules:         compileRouteRules(r),
		errorPages:    compileErrorPages(r.ErrorPages),
	}
	if r.Backend != "" {
		compiled.pool = p.pools.Backend(r.Backend)
	} else {
		compiled.pool = p.pools.URL(r.URL)
	}
	return compiled
}

func newRouteList(routes []*compiledRoute) *routeList {
	list := &routeList{routes: routes}
	selectors := make([]*route.Selector, len(routes))
	for i, r := range routes {
		selectors[i] = r.selector
		list.hasCORS = list.hasCORS || r.cors != nil
		list.matchesPaths = list.matchesPaths || len(r.Match.Paths) > 0 || strings.Contains(r.Match.When, "path")
	}
	list.index = route.NewTable(selectors)
	return list
}

// find returns the first route that matches r, or nil. The list may be nil.
func (l *routeList) find(r *route.Request) *compiledRoute {
	if l != nil {
		if place := l.index.Find(r); place >= 0 {
			return l.routes[place]
		}
	}
	return nil
}
