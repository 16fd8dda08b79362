package policy

import (
	"sync"
	"time"

	"github.com/authd-proxy/authd/internal/schema"
)

// Present returns object as the API shows it: with its defaults, and without its secrets.
func Present(object Object) schema.Value {
	if d, ok := object.(defaulter); ok {
		object = d.presented()
	}
	value := schema.Encode(object, schema.ForAPI)
	if info := object.Kind().Info(); info.Type != "" {
		value = value.With("type", schema.String(info.Type))
	}
	return value
}

// Presenter shows the records of one State with their derived fields. It does
// costly work once, so use one for a whole listing.
type Presenter struct {
	leaseCounts func() map[string]int
	secrecy     *Secrecy
}

// NewPresenter returns a Presenter that counts the leases that are live at now.
func NewPresenter(s *State, now time.Time) *Presenter {
	return &Presenter{leaseCounts: sync.OnceValue(func() map[string]int { return s.LeaseCounts(now) }), secrecy: NewSecrecy(s)}
}

// Present returns the record's object as a read of the API shows it.
func (p *Presenter) Present(record *Record) schema.Value {
	value := Present(p.secrecy.Mask(record.Object))
	if d, ok := record.Object.(deriver); ok {
		names := record.Object.Kind().Info().Derived
		for i, derived := range d.derived(p, record) {
			value = value.With(names[i], derived)
		}
	}
	return value
}
