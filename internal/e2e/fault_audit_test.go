package e2e

import (
	"encoding/json"
	"io/fs"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

const (
	// forgetful is how much of its latest spending a lost leader may take with it.
	forgetful = 500 * time.Millisecond
	// A node whose request waited this long may have gone on its share.
	suspiciousWait = 850 * time.Millisecond
	// slotLease is how long a node that has lost the others goes on using the slots that it holds.
	slotLease = 700 * time.Millisecond
	// overhead is what a client's clock may show beyond a promised wait.
	overhead = 250 * time.Millisecond
)

// audit holds the round's requests against the promises.
func (r *round) audit(terms uint64) {
	// A busy machine adds faults of its own, and the promises allow for those too.
	unplanned := int(terms - min(terms, r.elections))
	r.figures.note("elections beyond the fault's own", r.fault, unplanned)
	for range unplanned {
		r.losses = append(r.losses, span{to: time.Now()})
	}
	planned := len(r.cutOff)
	for _, n := range r.nodes {
		if strings.Contains(n.log.String()[r.logged[n]:], "lives on its share") {
			r.cutOff[n] = true
		}
	}
	// A share that lasts only an instant may go unlogged.
	for _, s := range r.of(meterCluster, capCluster, hot) {
		if s.done.Sub(s.sent) > suspiciousWait && s.status != 0 {
			r.cutOff[s.node] = true
		}
	}
	r.figures.note("nodes on a share beyond the fault's own", r.fault, len(r.cutOff)-planned)
	r.checkAnswers()
	r.checkWaits()
	r.checkMeter(meterCluster)
	r.checkMeter(meterStrict)
	r.checkCap(capCluster)
	r.checkCap(capStrict)
	r.checkHot()
	r.checkSlots(slotsCluster)
	r.checkSlots(slotsStrict)
	r.checkHistory()
	r.bounded("blocked requests admitted", len(r.of(blocked).admitted().where(func(s sample) bool { return s.sent.After(r.blockedAt) })), 0)
	r.bounded("data folder (KiB)", folderSize(r.leader.dataDir())>>10, 64<<10)
}

func (r *round) checkAnswers() {
	wrong := r.of().where(func(s sample) bool {
		switch reached := !s.visit.from.IsZero(); {
		case s.status == http.StatusOK:
			return !reached
		case reached:
			return s.status != 0 || !r.killed[s.node]
		case s.status == http.StatusTooManyRequests:
			return s.header.Get("Retry-After") == "" || s.stream == meterCluster || s.stream == meterStrict
		case s.status == http.StatusServiceUnavailable && s.stream.strict && (r.cutOff[s.node] || s.done.Sub(s.sent) > 2*time.Second):
			return s.header.Get("Retry-After") == ""
		default:
			return !r.restarted[s.node] || (s.status != 0 && s.status != http.StatusServiceUnavailable)
		}
	})
	for _, s := range wrong[:min(len(wrong), 5)] {
		r.errorf("%s answered /%s after %v with %v", s.node.id, s.stream.name, s.done.Sub(s.sent), s.reply)
	}
	r.bounded("wrong answers", len(wrong), 0)
}

func (r *round) checkWaits() {
	longest := func(streams ...stream) (wait time.Duration) {
		for _, s := range r.of(streams...) {
			if s.node != r.frozen {
				wait = max(wait, s.done.Sub(s.sent))
			}
		}
		return wait
	}
	r.timed("cluster: longest wait", longest(meterCluster, capCluster, hot), time.Second+overhead)
	r.timed("strict: longest wait", longest(meterStrict, capStrict), 3*time.Second+overhead)
}

// stall is the longest time in which no node passed a strict request.
func (r *round) stall() (longest time.Duration) {
	passed := r.of(meterStrict).admitted()
	for i := 1; i < len(passed); i++ {
		longest = max(longest, passed[i].visit.from.Sub(passed[i-1].visit.from))
	}
	return longest
}

// forgettable is how many admitted requests the promises let the cluster forget.
func (r *round) forgettable(of stream) (count int) {
	if of.strict {
		return 0
	}
	admitted := r.of(of).admitted()
	for _, loss := range r.losses {
		count += busiest(admitted.where(func(s sample) bool { return s.decided().overlaps(loss) }), forgetful)
	}
	// A node that crashes on its share has reported nothing.
	return count + len(admitted.where(func(s sample) bool {
		return r.killed[s.node] && r.cutOff[s.node] && s.done.After(r.struck[s.node])
	}))
}

// busiest is the most requests that can have been admitted in one window.
func busiest(admitted samples, window time.Duration) (most int) {
	for _, first := range admitted {
		within := span{first.visit.from, first.visit.from.Add(window)}
		most = max(most, len(admitted.where(func(s sample) bool { return s.decided().overlaps(within) })))
	}
	return most
}

// doubtful is how many requests may have been charged and not served from that charge,
// since the answer was lost with a node or came after the node had stopped waiting.
func (r *round) doubtful(of stream) int {
	return len(r.of(of).where(func(s sample) bool {
		lost := s.status == 0 && s.visit.from.IsZero() && r.killed[s.node] && s.sent.Before(r.struck[s.node])
		return lost || s.done.Sub(s.sent) > suspiciousWait || (r.killed[s.node] && r.cutOff[s.node] && s.status == 0)
	}))
}

// shares is what the nodes without a leader may add to a balance.
func (r *round) shares(of stream, balance int) int {
	if of.strict {
		return 0
	}
	return len(r.cutOff) * ((balance + len(r.nodes) - 1) / len(r.nodes))
}

func (r *round) checkMeter(meter stream) {
	var usage struct {
		Data struct{ Keys []struct{ Remaining int64 } }
	}
	testutil.Eventually(r.t, "the ledger reports", func() bool {
		answer := r.nodes[0].api(http.MethodGet, "sys/quotas/rate-limit/"+meter.name+"/usage?key="+r.key, "")
		return json.Unmarshal([]byte(answer.body), &usage) == nil && len(usage.Data.Keys) == 1
	})
	charged := meterBurst - int(usage.Data.Keys[0].Remaining)
	admitted := len(r.of(meter).admitted())
	kind := strings.TrimPrefix(meter.name, "meter-")
	r.bounded(kind+": requests forgotten", max(admitted-charged, 0), r.forgettable(meter))
	r.bounded(kind+": charged and not served", max(charged-admitted, 0), r.doubtful(meter))
}

func (r *round) checkCap(limit stream) {
	for _, n := range r.nodes {
		testutil.Eventually(r.t, limit.name+" runs out", func() bool { return r.send(n, limit).status == http.StatusTooManyRequests })
	}
	admitted := len(r.of(limit).admitted())
	r.bounded(strings.TrimPrefix(limit.name, "cap-")+": admitted of a limit of 60", admitted, capBurst+r.forgettable(limit)+r.shares(limit, capBurst/2))
	if admitted < capBurst-r.doubtful(limit) {
		r.errorf("%s admitted only %d of %d", limit.name, admitted, capBurst)
	}
}

// checkHot tries every window.
func (r *round) checkHot() {
	admitted := r.of(hot).admitted()
	over := 0
	rate := float64(hotRate + r.shares(hot, hotRate))
	for _, first := range admitted {
		count := 0
		for _, last := range admitted {
			if !last.sent.Before(first.sent) {
				count++
				refilled := rate * (last.visit.from.Sub(first.sent) + 100*time.Millisecond).Seconds()
				over = max(over, count-hotRate-int(refilled))
			}
		}
	}
	r.bounded("cluster: most over the rate in any window", over, r.forgettable(hot)+r.shares(hot, hotRate))

	// From one refusal to another the bucket holds nothing back.
	if refused := r.of(hot).where(func(s sample) bool { return s.status == http.StatusTooManyRequests }); len(r.struck)+len(r.restarted) == 0 && len(refused) > 0 {
		overload := span{refused[0].done, refused[len(refused)-1].done}
		passed := len(admitted.where(func(s sample) bool { return s.decided().overlaps(overload) }))
		due := hotRate * overload.length().Seconds()
		r.idle("cluster: requests short of the rate under overload", max(int(due)-passed, 0), int(0.02*due)+hotRate/10)
	}
}

func (r *round) checkSlots(slots stream) {
	// What a node had in flight when it fell silent may come on top.
	counted := r.of(slots).admitted().where(func(s sample) bool {
		at, struck := r.struck[s.node]
		return !struck || !(span{s.sent, s.done}).overlaps(span{at.Add(-slotTime), at.Add(slotLease)})
	})
	r.bounded(strings.TrimPrefix(slots.name, "slots-")+": most in flight on 2 slots", peak(counted), slotCount+r.shares(slots, slotCount))

	since := time.Now()
	testutil.Eventually(r.t, r.fault+": every slot has come back", func() bool {
		atOnce(slotCount, func(int) reply { return r.send(r.follower, slots).reply })
		return peak(r.of(slots).admitted().where(func(s sample) bool { return s.sent.After(since) })) == slotCount
	})
}

func peak(admitted samples) (most int) {
	for i, s := range admitted {
		ended := func(earlier sample) bool { return earlier.visit.to.Before(s.visit.from) }
		most = max(most, len(slices.DeleteFunc(slices.Clone(admitted[:i+1]), ended)))
	}
	return most
}

func folderSize(dir string) (size int) {
	// A snapshot may be replaced meanwhile, and what is gone takes no room.
	_ = filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			size += int(info.Size())
		}
		return nil
	})
	return size
}
