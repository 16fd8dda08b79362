package quota

import (
	"math"
	"testing"
)

func TestASetTakesAnyMeasure(t *testing.T) {
	for _, m := range []Measure{31, 32, math.MaxUint8} {
		d := &Definition{ID: 1, Name: "own", Measure: m}
		s := NewSet([]*Definition{d}, Exemptions{})
		if charges := s.Resolve(&Request{Path: "/"}, nil); len(charges) != 1 || !s.Has(m) || s.Has(Requests) {
			t.Errorf("measure %d: the charges are %v, and Has is %t", m, charges, s.Has(m))
		}
		if s.With([]*Definition{d}, nil, Exemptions{}, nil).Has(m) {
			t.Errorf("measure %d outlasts its only quota", m)
		}
	}
}
