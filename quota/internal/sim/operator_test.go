package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/accounts"
)

// operator is what has been done to the quotas.
type operator struct {
	// quotas is the latest write.
	quotas  []*quota.Definition
	written []version
	resets  []*reset
}

type version struct {
	*quota.Definition
	at time.Duration
}

// reset is one call, from its start to its answer.
type reset struct {
	span
	quota     uint64
	succeeded bool
}

// publish replaces the quotas. The leader has them at once, and the followers later.
func (w *world) publish(quotas ...*quota.Definition) {
	for _, d := range quotas {
		if !slices.Contains(w.quotas, d) {
			w.written = append(w.written, version{d, w.now})
		}
	}
	w.quotas = quotas
	w.log = append(w.log, entry{at: w.now, quotas: quotas})
	w.apply(w.leader, w.now)
}

// write replaces the quotas, and waits until the followers have them.
func (w *world) write(quotas ...*quota.Definition) {
	w.publish(quotas...)
	w.run(applyDelay + quietTickInterval)
}

// rewrite publishes an edited copy of the latest version of d, and returns it.
func (w *world) rewrite(d *quota.Definition, edit func(*quota.Definition)) *quota.Definition {
	quotas := slices.Clone(w.quotas)
	i := slices.IndexFunc(quotas, func(each *quota.Definition) bool { return each.Name == d.Name })
	quotas[i] = new(*quotas[i])
	quotas[i].Revision++
	edit(quotas[i])
	w.publish(quotas...)
	return quotas[i]
}

// versions returns all that were written of d, in order.
func (w *world) versions(d *quota.Definition) []version {
	return slices.DeleteFunc(slices.Clone(w.written), func(v version) bool { return v.ID != d.ID })
}

// spreading returns the span in which nodes may enforce either v or the version before it.
func (w *world) spreading(v version) span {
	return span{v.at, w.deliveredBy(v.at + applyDelay + quietTickInterval)}
}

// reset has n refill and unblock the clients' key of d, or all its keys.
func (w *world) reset(n *node, d *quota.Definition, all bool) *reset {
	r := &reset{span: span{w.now, never}, quota: d.ID}
	w.resets = append(w.resets, r)
	call := &accounts.Call{Quota: d, Reset: true}
	if !all {
		call.Keys = []quota.Key{{}}
	}
	call.Done = func() {
		r.to = w.now
		r.succeeded = call.Answered
	}
	n.agent.Call(call, w.clock(n))
	w.pump(n)
	return r
}

func (w *world) resetsOf(d *quota.Definition) []*reset {
	return slices.DeleteFunc(slices.Clone(w.resets), func(r *reset) bool { return r.quota != d.ID })
}

// describeQuotas lists what the operator did, for the report of a failure.
func (w *world) describeQuotas() (text string) {
	for _, v := range w.written {
		text += fmt.Sprintf("\n  at %v quota %d: %s, %+v, measure %d, period %d, slots %d, block %v, shadow %t, stack %t",
			v.at, v.ID, consistencyNames[v.Consistency], allowanceOf(v.Definition), v.Measure, v.Period, v.Max, v.BlockInterval, v.Shadow, v.Stack)
	}
	for _, r := range w.resets {
		text += fmt.Sprintf("\n  from %v to %v a reset of quota %d", r.from, r.to, r.quota)
	}
	return text
}
