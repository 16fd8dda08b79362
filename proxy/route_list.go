package proxy

import (
	"strings"

	"github.com/authd-proxy/authd/internal/persistent"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/route"
)

type routeEntry = route.Entry[*compiledRoute]

// routeList is the shared routes, or those of one user. It never changes once tables hold it.
type routeList struct {
	index route.Table[*compiledRoute]
	// byName is empty for a user's routes, which change only all together.
	byName persistent.Map[*routeEntry]
	// withCORS counts the routes that have a cors block, and matchingPaths those that match on more of the path than a prefix.
	withCORS, matchingPaths int
}

func (l *routeList) hasCORS() bool { return l.withCORS > 0 }

func (l *routeList) matchesPaths() bool { return l.matchingPaths > 0 }

// count adds delta to each count that r belongs to.
func (l *routeList) count(r *compiledRoute, delta int) {
	if r.cors != nil {
		l.withCORS += delta
	}
	if len(r.Match.Paths) > 0 || strings.Contains(r.Match.When, "path") {
		l.matchingPaths += delta
	}
}

// find returns the first route that matches r, or nil. The list may be nil.
func (l *routeList) find(r *route.Request) *compiledRoute {
	if l != nil {
		if found := l.index.Find(r); found != nil {
			return found.Route
		}
	}
	return nil
}

// updateSharedRoutes brings the shared routes of t from before, which may be nil, up to t's view.
func (p *Proxy) updateSharedRoutes(t *tables, before *policy.State) {
	removed, added := policy.Changed[*policy.Route](before, t.view.State)
	list := *t.shared
	batch := new(persistent.Batch)
	for _, r := range removed {
		entry := list.byName.At(r.Name)
		list.byName.Delete(batch, r.Name)
		list.index.Remove(batch, entry)
		list.count(entry.Route, -1)
	}
	for _, r := range added {
		compiled := p.compileRoute(r, nil, t.caseless)
		entry := &routeEntry{Selector: compiled.selector, Route: compiled}
		list.byName.Set(batch, r.Name, entry)
		list.index.Add(batch, entry)
		list.count(compiled, 1)
	}
	t.shared = &list
}

// updateUserRoutes is updateSharedRoutes for the users' own routes.
func (p *Proxy) updateUserRoutes(t *tables, before *policy.State) {
	removed, added := policy.Changed[*policy.User](before, t.view.State)
	batch := new(persistent.Batch)
	for _, user := range removed {
		t.userRoutes.Delete(batch, user.Name)
	}
	for _, user := range added {
		if len(user.Routes) == 0 {
			continue
		}
		list := &routeList{}
		for position, r := range user.OwnRoutes() {
			compiled := p.compileRoute(&r, user, t.caseless)
			list.index.Add(batch, &routeEntry{Selector: compiled.selector, Route: compiled, Position: position})
		}
		t.userRoutes.Set(batch, user.Name, list)
	}
}
