package proxy

import (
	"cmp"
	"fmt"
	"math"
	"net/http"
	"time"

	"github.com/authd-proxy/authd/internal/decide"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/descriptor"
	"github.com/authd-proxy/authd/quota"
)

const maxDescriptors = 256

// descriptorDebit says that a debit is for one of a call's descriptors. Each index is into its own list.
type descriptorDebit struct{ descriptor, debit int }

// decideDescriptors charges the quotas that a call's descriptors match, all or none.
func (d *decision) decideDescriptors(call *decide.Descriptors) ([]decide.Status, *refusal) {
	if refused := cmp.Or(d.checkAsker(), validateDescriptors(call), d.checkNode(), d.checkDeadline()); refused != nil {
		return nil, refused
	}
	list, pairs := d.resolveDescriptors(call)
	decided := d.chargeDebits(list)
	// Envoy never repeats a call, so a debt is taken even without a decision.
	d.chargeDebts(list, decided && !list.refuses())
	if !decided {
		return nil, undecided
	}
	d.recordDebits(list)
	d.Status = http.StatusOK
	if list.refuses() {
		d.Status = http.StatusTooManyRequests
	}

	statuses := make([]decide.Status, len(call.List))
	var tightest *debit
	for i, pair := range pairs {
		if i > 0 && pairs[i-1].descriptor != pair.descriptor {
			tightest = nil
		}
		if b := &list[pair.debit]; b.outranks(tightest) {
			tightest = b
			statuses[pair.descriptor] = b.descriptorStatus(call.List[pair.descriptor].Limit)
		}
	}
	return statuses, nil
}

func validateDescriptors(call *decide.Descriptors) *refusal {
	switch {
	case call.Domain == "":
		return badRequest("domain is missing")
	case len(call.List) == 0 || len(call.List) > maxDescriptors:
		return badRequest(fmt.Sprintf("descriptors must list between 1 and %d descriptors", maxDescriptors))
	}
	for i := range call.List {
		if limit := call.List[i].Limit; limit != nil && quota.Divisible(limit.Unit) == nil {
			return badRequest(fmt.Sprintf("descriptors[%d].limit.unit is missing or unknown", i))
		}
	}
	return nil
}

// resolveDescriptors returns the call's debits, and their pairs in the order of the descriptors.
func (d *decision) resolveDescriptors(call *decide.Descriptors) (list debits, pairs []descriptorDebit) {
	tree := d.tables.descriptors()[call.Domain]
	if tree == nil {
		return nil, nil
	}
	matches := make([]*policy.RateLimit, 0, 4)
	for i := range call.List {
		asked := &call.List[i]
		if asked.Limit != nil {
			q := quota.Divisible(asked.Limit.Unit)
			b := debitFor(asked, q, descriptor.WholeKey(call.Domain, asked.Entries), costOfHit(q, asked.Limit))
			pairs = append(pairs, descriptorDebit{i, list.add(b)})
			continue
		}
		for _, limit := range tree.Match(asked.Entries, matches) {
			q := d.tables.view.Definition(policy.Ref{Kind: policy.KindRateLimit, Name: limit.Name})
			b := debitFor(asked, q, descriptor.Key(limit.Descriptor, asked.Entries), 1)
			b.allowDebt = limit.AllowDebt
			pairs = append(pairs, descriptorDebit{i, list.add(b)})
		}
	}
	return list, pairs
}

// costOfHit returns the tokens of q that one hit takes under a limit that the call states.
func costOfHit(q *quota.Definition, limit *decide.Limit) int64 {
	if limit.Hits == 0 {
		return q.Primary.Burst + 1
	}
	return q.Primary.Burst / int64(limit.Hits)
}

// debitFor lets a look pass on an empty bucket, as the reference server does. Only debt, a block or a
// limit of 0 refuses one.
func debitFor(asked *decide.Descriptor, q *quota.Definition, key string, costOfHit int64) debit {
	amount := int64(min(asked.Hits, uint64(maxDebitCost/costOfHit))) * costOfHit
	b := debit{Charge: quota.Charge{Quota: q, Key: q.KeyOf(key), Name: q.NameOf(key)}}
	if asked.Refund {
		b.refund = amount
		b.lookNeeds = -maxDebitCost
		return b
	}
	b.Cost = amount
	if costOfHit > b.allowance().Burst {
		// A ban has no debt, so it would never stop a caller that looks first and is charged afterwards.
		b.lookNeeds = costOfHit
	}
	return b
}

// descriptorStatus returns the status of a descriptor that b decides. stated is the descriptor's own limit, or nil.
func (b *debit) descriptorStatus(stated *decide.Limit) decide.Status {
	status := decide.Status{Refused: b.refuses(), Limit: b.envoyLimit()}
	remaining := b.usable()
	switch {
	case stated != nil:
		status.Limit = *stated
		remaining /= costOfHit(b.Quota, stated)
	case !status.Refused && (b.hasUnlimitedOverride() || (status.Limit.Hits == math.MaxUint32 && status.Limit.Unit == time.Second)):
		// This is how the reference server answers for "unlimited".
		return decide.Status{Remaining: math.MaxUint32}
	}
	status.Remaining = uint32(min(remaining, math.MaxUint32))
	reset := b.Reset
	if status.Refused {
		// Envoy makes Retry-After of this.
		reset = b.retryAfter()
		status.Message = b.Quota.Message
	}
	if status.Limit.Hits == 0 {
		reset = status.Limit.Unit
	}
	// Envoy would round down.
	status.Reset = time.Duration(wholeSeconds(reset)) * time.Second
	return status
}

func (b *debit) hasUnlimitedOverride() bool {
	own := b.Quota.Overrides.Get(b.Key)
	return own != nil && own.Unlimited
}

// envoyLimit states the bucket's rate in the shortest of Envoy's units that covers its interval and holds a whole hit.
func (b *debit) envoyLimit() decide.Limit {
	a := b.allowance()
	span := [...]time.Duration{quota.Rolling: b.Quota.Interval, quota.Day: decide.Day, quota.Week: decide.Week, quota.Month: decide.Month, quota.Total: decide.Year}[b.Quota.Period]
	limit := decide.Limit{Name: b.Quota.Name}
	for _, unit := range decide.Units {
		// The margin keeps an error in the last bit from taking a whole hit off.
		const margin = 1 + 1e-12
		limit.Unit = unit
		limit.Hits = uint32(min(a.Rate*float64(unit)/float64(span)*margin, math.MaxUint32))
		if unit >= span && limit.Hits > 0 {
			break
		}
	}
	if a.Burst == 0 {
		limit.Hits = 0
	}
	return limit
}
