package quota

import (
	"slices"
	"strings"
)

// maxSamples bounds the requests that ResolveAnywhere tries.
const maxSamples = 256

// unnamed is a path segment, and a method, that no quota or exemption can name.
const unnamed = "\x00"

// ResolveAnywhere returns one charge for each quota that r's caller meets at some path and with some method.
// It tries a sample request for each quota of that caller, so one that another outranks everywhere is left out.
func (s *Set) ResolveAnywhere(r *Request) (charges []Charge) {
	sample := *r
	// The paths of every namespace above the caller count on some route.
	sample.RouteNamespace = ""
	for _, selector := range s.selectorsFor(r) {
		sample.Path = selector.Path
		if stem, glob := strings.CutSuffix(selector.Path, "*"); glob || stem == "" || strings.HasSuffix(stem, "/") {
			sample.Path = stem + unnamed
		}
		methods := selector.Methods
		if len(methods) == 0 {
			methods = []string{unnamed}
		}
		for _, sample.Method = range methods {
			for _, c := range s.Resolve(&sample, nil) {
				if !slices.ContainsFunc(charges, func(earlier Charge) bool { return earlier.Quota == c.Quota }) {
					charges = append(charges, c)
				}
			}
		}
	}
	return charges
}

// selectorsFor returns the selectors that r's namespace, entity and roles meet, the nearest first.
func (s *Set) selectorsFor(r *Request) (found []*Selector) {
	addList := func(list quotaList) {
		for _, each := range list.Items() {
			if len(found) < maxSamples {
				found = append(found, &each.quota.Selector)
			}
		}
	}
	add := func(index pathIndex) {
		addList(index.whole)
		for _, list := range index.byStem.All() {
			if len(found) == maxSamples {
				return
			}
			addList(list)
		}
	}
	for namespace := r.Namespace; ; namespace = parent(namespace) {
		in := s.scopes.At(namespace)
		add(in.byUser.At(r.Entity))
		for _, role := range r.Roles {
			add(in.byRole.At(role))
		}
		add(in.anyone)
		if namespace == "" {
			return found
		}
	}
}
