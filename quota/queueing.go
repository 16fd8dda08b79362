package quota

import (
	"cmp"
	"fmt"
	"slices"
)

// Fairness says among whom the queue of a concurrency quota is served in turn.
type Fairness uint8

// The kinds of fairness. Under FairByEntity, each address of anonymous requests is one caller.
const (
	FirstInFirstOut Fairness = iota
	FairByEntity
	FairByNamespace
)

// Place is where a request stands in the queue of a concurrency quota.
type Place struct {
	// Class is the index of the caller's best role in Priorities, or their number if it has none of them.
	Class uint8
	// Caller is whose turn the request takes. It is zero under FirstInFirstOut.
	Caller Key
}

func (d *Definition) ordersQueue() bool { return d.FairBy != FirstInFirstOut || len(d.Priorities) > 0 }

func (d *Definition) placeFor(r *Request) (place Place) {
	for _, role := range d.Priorities {
		if slices.Contains(r.Roles, role) {
			break
		}
		place.Class++
	}
	switch {
	case d.FairBy == FairByNamespace:
		place.Caller = textKey(cmp.Or(r.namespaceFor(d), "/"), false)
	case d.FairBy == FairByEntity && r.Entity != "":
		place.Caller = textKey(r.Entity, false)
	case d.FairBy == FairByEntity:
		place.Caller = addressKey(r.Address, d.IPv6Prefix)
	}
	return place
}

// describePlace returns what Explain adds to the reason of a quota that applies.
func (d *Definition) describePlace(r *Request) (text string) {
	place := d.placeFor(r)
	if int(place.Class) < len(d.Priorities) {
		text = fmt.Sprintf("; queues with priority %d, as %q", place.Class+1, d.Priorities[place.Class])
	} else if len(d.Priorities) > 0 {
		text = "; queues last, with none of the roles in priorities"
	}
	if d.FairBy != FirstInFirstOut {
		text += fmt.Sprintf("; takes the turns of %q", place.Caller)
	}
	return text
}
