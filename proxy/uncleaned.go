package proxy

import (
	"slices"

	"github.com/authd-proxy/authd/proxy/internal/route"
)

// authd forwards the path that it has cleaned, but a proxy that asks a decision listener forwards the path
// that the client sent. Its backend may then serve "/admin/../public" from below "/admin".

// addUncleanedReadings makes rules and quotas see the path as it was sent, too.
func (d *decision) addUncleanedReadings() *refusal {
	readings, err := route.UncleanedReadings(d.Request.URL)
	if err != nil {
		return badRequest(err.Error())
	}
	d.uncleanedReadings = slices.DeleteFunc(readings, func(r route.Reading) bool { return r.Path == d.Path })
	d.otherReadings = append(d.otherReadings, d.uncleanedReadings...)
	return nil
}

// passesThroughGuard reports whether the path as it was sent belongs to a route with checks that d.route lacks.
func (d *decision) passesThroughGuard() bool {
	return slices.ContainsFunc(d.uncleanedReadings, func(r route.Reading) bool {
		other := d.routeOfPath(r.Path)
		return other != nil && other != d.route && d.guardsServerOf(d.route, other)
	})
}
