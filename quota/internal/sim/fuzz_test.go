package sim

import (
	"math/rand/v2"
	"testing"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// FuzzFrames slips a batch of any bytes into a busy session, in each
// direction. Neither end may panic or hang, and the other nodes must carry on.
func FuzzFrames(f *testing.F) {
	for _, kind := range []wire.Kind{wire.Ask, wire.Spend, wire.Hold, wire.Want, wire.Reset, wire.Verdict, wire.Slot, wire.Grant, wire.Usage} {
		for id := range uint64(2) {
			item := wire.Item{Amount: -5}
			item.Quota = id + 1
			var link wire.Link
			link.Send(wire.Message{Kind: kind, ID: id, Items: []wire.Item{item}}, 0)
			const header = 9
			f.Add(link.Flush(nil, 0)[header:])
		}
	}
	f.Fuzz(func(t *testing.T, batch []byte) {
		w := newWorld(rand.New(rand.NewPCG(1, 0)), 3, network{delay: ms}, flaw{})
		fast := rateLimit(1, quota.Cluster, 1000, 100)
		slot := concurrency(2, quota.Cluster, 2, 50*ms)
		spare := rateLimit(1<<40, quota.Cluster, 1, 1)
		w.write(fast, slot)
		for _, a := range w.arrivals(even, 300, 100*ms, 1) {
			w.send(a.node, a.at, 1, 10*ms, fast, slot)
		}
		w.run(50 * ms)
		w.net.tamper = func(frame []byte) []byte { return append(frame, batch...) }
		w.run(10 * ms)
		w.net.tamper = nil
		w.write(fast, slot, spare)
		w.send(w.leader, 0, 1, 0, spare)
		w.run(50 * ms)
		if len(w.requests(spare, (*request).admitted)) != 1 {
			t.Error("the leader's own node is no longer served")
		}
	})
}
