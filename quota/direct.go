package quota

import (
	"net/netip"
	"time"
)

// KeyOf returns the key of the bucket that a call names with text. For a quota that also covers requests,
// that is the bucket which a request from this address, or with this name or value, would use.
func (d *Definition) KeyOf(text string) Key {
	if d.GroupBy == ByNothing {
		return Key{}
	}
	if d.takesTextForAddress() {
		if addr, err := netip.ParseAddr(text); err == nil {
			return addressKey(addr, d.IPv6Prefix)
		}
	}
	return textKey(text, d.SecretKeys)
}

// takesTextForAddress reports whether a key that looks like an address is one. Where a client chooses
// the value, as it does a header's, such a key may be just that text.
func (d *Definition) takesTextForAddress() bool {
	if d.GroupBy == ByParts {
		return len(d.KeyParts) == 1 && d.KeyParts[0].OrAddress && d.KeyParts[0].Name == ""
	}
	return d.GroupBy == ByAddress || d.GroupBy == ByEntityThenAddress
}

// firstBuiltinID is above any ID that a policy gives out. Checkpoints store these IDs, so a new
// built-in quota goes at the end of builtins.
const firstBuiltinID = 1 << 62

// builtins are the quotas that every Set knows by ID and no policy defines. They cover no request.
// Nothing may charge them below feature level 2.
var builtins = func() (all []*Definition) {
	add := func(size int64, interval time.Duration) {
		allowance := Allowance{Rate: float64(size), Burst: size}
		all = append(all, &Definition{
			Name: "(built in)", ID: firstBuiltinID + uint64(len(all)), Revision: 1, Direct: true, GroupBy: ByGivenKey, SecretKeys: true,
			Primary: allowance, Secondary: allowance, Interval: interval, TimeZone: time.UTC,
		})
	}
	// The extra second is for a ledger that admits a late ask a moment early.
	add(1, time.Minute+time.Second)
	const day = 24 * time.Hour
	for _, interval := range []time.Duration{time.Second, time.Minute, time.Hour, day, 30 * day, 365 * day} {
		add(1<<48, interval)
	}
	return all
}()

func builtinByID(id uint64) *Definition {
	if id < firstBuiltinID || id-firstBuiltinID >= uint64(len(builtins)) {
		return nil
	}
	return builtins[id-firstBuiltinID]
}

// OncePerMinute returns the built-in quota that admits each key once in a minute. Charged together with
// other quotas, it lets the whole cluster recognise a call that is repeated.
func OncePerMinute() *Definition { return builtins[0] }

// Divisible returns a built-in quota whose very large buckets fill in interval, or nil if there is none.
// Charging 1/N of its burst for each call enforces a limit of N that the call itself states.
func Divisible(interval time.Duration) *Definition {
	for _, d := range builtins[1:] {
		if d.Interval == interval {
			return d
		}
	}
	return nil
}
