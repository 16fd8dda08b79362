package bucket

import (
	"math"
	"math/bits"
	"sync/atomic"

	"github.com/authd-proxy/authd/quota"
)

// shapeCacheBits sizes the cache of a rule's overridden shapes. Most overrides share a few limits.
const shapeCacheBits = 8

// overridable is what a Rule needs only if its quota has overrides.
type overridable struct {
	// plain is the same quota without its overrides.
	plain *quota.Definition
	// plainRule is made by the first RuleFor that needs it.
	plainRule atomic.Pointer[Rule]
	// shapes is indexed by a hash of the allowance. Two that collide replace each other.
	shapes [1 << shapeCacheBits]atomic.Pointer[Shape]
}

func newOverridable(d *quota.Definition) *overridable {
	if d.Overrides == nil {
		return nil
	}
	plain := *d
	plain.Overrides = nil
	return &overridable{plain: &plain}
}

// ShapeOf returns the shape that a bucket of r's quota has with another allowance.
func ShapeOf(r *Rule, allowance quota.Allowance) *Shape {
	wanted := r.primary
	wanted.Burst = allowance.Burst
	wanted.perNano = allowance.Rate / float64(refillSpan(r.Definition))
	if r.overridable == nil {
		return new(wanted)
	}
	const odd = 0x9e3779b97f4a7c15
	mixed := (bits.RotateLeft64(math.Float64bits(allowance.Rate), 32) ^ uint64(allowance.Burst)) * odd
	slot := &r.overridable.shapes[mixed>>(64-shapeCacheBits)]
	shape := slot.Load()
	if shape == nil || *shape != wanted {
		shape = new(wanted)
		slot.Store(shape)
	}
	return shape
}

// Plain returns r without its overrides.
func Plain(r *Rule) *Rule {
	if r.overridable == nil {
		return r
	}
	plain := r.overridable.plainRule.Load()
	if plain == nil {
		plain = &Rule{Definition: r.overridable.plain, primary: r.primary, secondary: r.secondary}
		r.overridable.plainRule.Store(plain)
	}
	return plain
}

// RuleFor returns r as it holds for one key. The result has no overrides to look the key up in: its
// allowances, its Max and its Revision are the key's own.
func RuleFor(r *Rule, key quota.Key) *Rule {
	if r.Overrides.Get(key) == nil {
		return Plain(r)
	}
	own := *r.overridable.plain
	own.Revision = RevisionOf(r.Definition, key)
	own.Primary = r.AllowanceFor(key)
	own.Secondary = own.Primary
	own.Max = r.MaxFor(key)
	shape := r.Shape(key)
	return &Rule{Definition: &own, primary: *shape, secondary: *shape}
}

// RevisionOf names the version of one key's limit. It changes when the quota is rewritten, and when the key's
// override is written or deleted. Two of them can be compared only for equality.
func RevisionOf(d *quota.Definition, key quota.Key) uint64 {
	if limit := d.Overrides.Get(key); limit != nil {
		return d.Revision ^ bits.RotateLeft64(limit.Revision, 32)
	}
	return d.Revision
}
