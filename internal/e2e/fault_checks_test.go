package e2e

import (
	"io/fs"
	"maps"
	"net/http"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

const (
	// maxLossWindow is how much of its latest spending a leader may lose when it
	// fails.
	maxLossWindow = 500 * time.Millisecond
	// slowCommitTime is how long a commit can take under a slow condition.
	slowCommitTime = 2 * time.Second
	// degradedModeWait is how long a request must have waited for its node to be
	// suspected of having entered degraded mode.
	degradedModeWait = 850 * time.Millisecond
	// slotGracePeriod is how long a node that is cut off goes on using the slots
	// that it holds.
	slotGracePeriod = 700 * time.Millisecond
	// clientOverhead is how much longer than a guaranteed wait a client may
	// measure.
	clientOverhead = 250 * time.Millisecond
	// firstReleaseDegraded is what the first release logs when it enters degraded mode.
	firstReleaseDegraded = "no leader is in reach"
)

// checkGuarantees checks the round's requests. terms is how many Raft terms
// passed during the round.
func (r *round) checkGuarantees(terms uint64) {
	// A busy machine causes extra elections, and each may lose spending as a planned one does.
	unplanned := int(terms - min(terms, r.elections))
	r.measure("elections beyond the fault's own", unplanned)
	for range unplanned {
		r.lossWindows = append(r.lossWindows, span{to: time.Now()})
	}
	planned := len(r.cutOff)
	for _, n := range r.targets {
		if log := n.log.String()[r.logged[n]:]; strings.Contains(log, "leader unreachable; degraded mode") || strings.Contains(log, firstReleaseDegraded) {
			r.cutOff[n] = true
		}
	}
	// A very short spell of degraded mode may not be logged.
	for _, s := range r.samplesOf(meterCluster, capCluster, hot, polite, slotsCluster) {
		if s.done.Sub(s.sent) > degradedModeWait && s.status != 0 {
			r.cutOff[s.node] = true
		}
	}
	r.measure("nodes in degraded mode beyond the fault's own", len(r.cutOff)-planned)
	r.checkOnePolicy()
	r.checkRestore()
	r.checkAnswers()
	r.checkWaits()
	r.checkMeter(meterCluster)
	r.checkMeter(meterStrict)
	r.checkCap(capCluster)
	r.checkCap(capStrict)
	r.checkHot()
	r.checkPolite()
	r.checkRefusals()
	r.checkSlots(slotsCluster)
	r.checkSlots(slotsStrict)
	r.checkHistory()
	r.wantAtMost("data directory (KiB)", dirSize(r.nodes[0].dataDir())>>10, 64<<10)
}

// undisturbed reports whether the round had a healthy cluster all along.
func (r *round) undisturbed() bool {
	return len(r.faultAt)+len(r.restarted)+len(r.cutOff)+len(r.lossWindows) == 0 && r.elections == 0 && r.restoration == nil && !r.condition.slow
}

// faultClass keeps apart the figures that different guarantees bound.
func (r *round) faultClass() string {
	switch {
	case r.restoration != nil:
		return ", with a restore"
	case slices.ContainsFunc(r.targets, func(n *node) bool { return r.killed(n) && r.cutOff[n] }):
		return ", with a crash in degraded mode"
	case len(r.lossWindows) > 0:
		return ", with a lost leader"
	case len(r.cutOff) > 0:
		return ", with degraded mode"
	}
	return ""
}

// checkRefusals checks the client that was blocked, and the one that had spent its month.
func (r *round) checkRefusals() {
	later := func(s sample) bool { return s.sent.After(r.blockedAt) }
	r.wantAtMost("blocked requests admitted", len(r.samplesOf(blocked).admitted().where(later)), 0)
	year, month, _ := r.began.UTC().Date()
	monthEnd := time.Date(year, month+1, 1, 0, 0, 0, 0, time.UTC)
	if time.Now().After(monthEnd) {
		return
	}
	r.wantAtMost("requests admitted in a spent month", len(r.samplesOf(monthly).admitted().where(later)), 0)
	for _, n := range r.nodes {
		var answer sample
		testutil.Eventually(r.t, n.id+" decides", func() bool {
			answer = r.send(n, monthly)
			return answer.status != http.StatusServiceUnavailable
		})
		seconds, _ := strconv.Atoi(answer.header.Get("Retry-After")) // none reads as 0, which is wrong too
		if wait := time.Duration(seconds) * time.Second; (wait - time.Until(monthEnd)).Abs() > time.Minute {
			r.errorf("%s says that the month ends in %v, with %v", n.id, wait, answer.reply)
		}
	}
}

// checkPolite checks the client that stays under its limit. A degraded node, or one that was added, changes that limit or that load.
func (r *round) checkPolite() {
	if len(r.cutOff) > 0 || len(r.targets) > 3 {
		return
	}
	refused := r.samplesOf(polite).where(func(s sample) bool { return s.status == http.StatusTooManyRequests })
	r.wantAtMost("cluster: refusals of a client under the limit", len(refused), 0)
	if r.undisturbed() {
		r.wantWithin("cluster: longest wait of a client under the limit", r.samplesOf(polite).longestWait(), 100*time.Millisecond+maxHiccup)
	}
}

// checkShare waits until a node that is cut off has spent its share, which must be a third of the half that prepare left.
func (r *round) checkShare(n *node) {
	if r.condition.slow {
		return // the node may have begun its share before it was cut off
	}
	testutil.Eventually(r.t, n.id+" spends its share", func() bool { return r.send(n, capCluster).status == http.StatusTooManyRequests })
	since := func(wait time.Duration) func(sample) bool {
		return func(s sample) bool { return s.node == n && s.sent.After(r.faultAt[n].Add(wait)) }
	}
	var share int
	testutil.Eventually(r.t, "the share's requests are answered", func() bool {
		share = len(r.samplesOf(capCluster).admitted().where(since(0)))
		return share >= capBurst/2/len(r.nodes) || time.Since(r.faultAt[n]) > r.duration+10*time.Second
	})
	if share != capBurst/2/len(r.nodes) {
		r.errorf("%s admitted %d as its share of %d", n.id, share, capBurst/2)
	}
	r.wantWithin("cluster: longest wait once degraded", r.samplesOf(meterCluster).where(since(time.Second+clientOverhead)).longestWait(), clientOverhead)
}

func (r *round) checkAnswers() {
	wrong := r.samplesOf().where(func(s sample) bool {
		switch reached := !s.atBackend.from.IsZero(); {
		case s.status == http.StatusOK:
			return !reached
		case reached:
			return s.status != 0 || !r.killed(s.node)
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
	r.wantAtMost("wrong answers", len(wrong), 0)
}

func (r *round) checkWaits() {
	awake := func(s sample) bool { return s.node != r.frozen }
	r.wantWithin("cluster: longest wait", r.samplesOf(meterCluster, capCluster, hot).where(awake).longestWait(), time.Second+clientOverhead)
	r.wantWithin("strict: longest wait", r.samplesOf(meterStrict, capStrict).where(awake).longestWait(), 3*time.Second+clientOverhead)
}

func (all samples) longestWait() (wait time.Duration) {
	for _, s := range all {
		wait = max(wait, s.done.Sub(s.sent))
	}
	return wait
}

// wantNewLeaderWithin checks the longest time so far in which no follower served a call that needs a leader.
func (r *round) wantNewLeaderWithin(bound time.Duration) {
	var longest time.Duration
	previous := r.faultAt[r.leader]
	for _, s := range r.servicesSince(previous) {
		if s.node != r.leader {
			longest = max(longest, s.to.Sub(previous))
			previous = s.to
		}
	}
	r.wantWithin("time without a leader: "+r.fault.name, longest, bound)
}

// maxForgotten is how many admitted requests the guarantees let the cluster forget.
func (r *round) maxForgotten(of stream) (count int) {
	count = r.maxUndone(of)
	if of.strict {
		return count
	}
	admitted := r.samplesOf(of).admitted()
	for _, loss := range r.lossWindows {
		count += maxInWindow(admitted.where(func(s sample) bool { return s.decisionSpan().overlaps(loss) }), maxLossWindow)
	}
	// A node that is killed in degraded mode never reports what it admitted in that mode.
	degradedFrom := r.degradedFrom()
	return count + len(admitted.where(func(s sample) bool {
		return r.cutOff[s.node] && s.sent.Before(r.killedAt[s.node]) && s.done.After(degradedFrom[s.node])
	}))
}

// degradedFrom returns the earliest time at which each node with a fault can have been in degraded mode.
func (r *round) degradedFrom() map[*node]time.Time {
	earliest := maps.Clone(r.faultAt)
	for _, s := range r.samplesOf() {
		if s.done.Sub(s.sent) > degradedModeWait && s.sent.Before(earliest[s.node]) {
			earliest[s.node] = s.sent
		}
	}
	return earliest
}

// maxInWindow is the most requests that can have been admitted in one window.
func maxInWindow(admitted samples, window time.Duration) (most int) {
	for _, first := range admitted {
		within := span{first.atBackend.from, first.atBackend.from.Add(window)}
		most = max(most, len(admitted.where(func(s sample) bool { return s.decisionSpan().overlaps(within) })))
	}
	return most
}

// maxChargedUnserved is how many requests may have been charged without being
// served from that charge: the ledger's answer was lost with a node, or came
// after the node had stopped waiting.
func (r *round) maxChargedUnserved(of stream) int {
	return len(r.samplesOf(of).where(func(s sample) bool {
		lost := s.status == 0 && s.atBackend.from.IsZero() && r.killed(s.node) && s.sent.Before(r.faultAt[s.node])
		return lost || s.done.Sub(s.sent) > degradedModeWait || (r.killed(s.node) && r.cutOff[s.node] && s.status == 0)
	}))
}

// degradedAllowance is how much the nodes in degraded mode may admit on top of
// balance: one share of it each.
func (r *round) degradedAllowance(of stream, balance int) int {
	if of.strict {
		return 0
	}
	return len(r.cutOff) * ((balance + r.fewestMembers - 1) / r.fewestMembers)
}

func (r *round) checkMeter(meter stream) {
	charged := r.charged(r.nodes[0], meter)
	admitted := len(r.samplesOf(meter).admitted())
	kind := strings.TrimPrefix(meter.name, "meter-")
	r.wantAtMost(kind+": requests forgotten"+r.faultClass(), max(admitted-charged, 0), r.maxForgotten(meter))
	r.wantAtMost(kind+": charged and not served", max(charged-admitted, 0), r.maxChargedUnserved(meter))
}

func (r *round) checkCap(limit stream) {
	for _, n := range r.nodes {
		testutil.Eventually(r.t, limit.name+" runs out", func() bool { return r.send(n, limit).status == http.StatusTooManyRequests })
	}
	admitted := len(r.samplesOf(limit).admitted())
	r.wantAtMost(strings.TrimPrefix(limit.name, "cap-")+": admitted of a limit of 60"+r.faultClass(), admitted, capBurst+r.maxForgotten(limit)+r.degradedAllowance(limit, capBurst/2))
	if admitted < capBurst-r.maxChargedUnserved(limit) {
		r.errorf("%s admitted only %d of %d", limit.name, admitted, capBurst)
	}
}

// checkHot checks the rate between every pair of admitted requests.
func (r *round) checkHot() {
	admitted := r.samplesOf(hot).admitted()
	over := 0
	rate := float64(hotRate + r.degradedAllowance(hot, hotRate))
	for _, first := range admitted {
		count := 0
		for _, last := range admitted {
			if !last.sent.Before(first.sent) {
				count++
				refilled := rate * (last.atBackend.from.Sub(first.sent) + 100*time.Millisecond).Seconds()
				over = max(over, count-hotRate-int(refilled))
			}
		}
	}
	r.wantAtMost("cluster: most over the rate in any window", over, r.maxForgotten(hot)+r.degradedAllowance(hot, hotRate))

	// Between the first refusal and the last, demand exceeds the rate, so the full rate should be admitted.
	if refused := r.samplesOf(hot).where(func(s sample) bool { return s.status == http.StatusTooManyRequests }); r.undisturbed() && len(refused) > 0 {
		overload := span{refused[0].done, refused[len(refused)-1].done}
		passed := len(admitted.where(func(s sample) bool { return s.decisionSpan().overlaps(overload) }))
		due := hotRate * overload.length().Seconds()
		r.wantAtMostWhenIdle("cluster: requests short of the rate under overload", max(int(due)-passed, 0), int(0.02*due)+1+hotRate/10)
	}
}

func (r *round) checkSlots(slots stream) {
	// Leave out what a node had in flight around its fault. The guarantee allows those requests on top of the limit.
	counted := r.samplesOf(slots).admitted().where(func(s sample) bool {
		at, faulted := r.faultAt[s.node]
		return !faulted || !(span{s.sent, s.done}).overlaps(span{at.Add(-slotTime), at.Add(slotGracePeriod)})
	})
	r.wantAtMost(strings.TrimPrefix(slots.name, "slots-")+": most in flight on 2 slots", maxInFlight(counted), slotCount+r.degradedAllowance(slots, slotCount))

	since := time.Now()
	testutil.Eventually(r.t, r.key+": every slot has come back", func() bool {
		atOnce(slotCount, func(int) reply { return r.send(r.nodes[r.choice], slots).reply })
		return maxInFlight(r.samplesOf(slots).admitted().where(func(s sample) bool { return s.sent.After(since) })) == slotCount
	})
}

func maxInFlight(admitted samples) (most int) {
	for i, s := range admitted {
		ended := func(earlier sample) bool { return earlier.atBackend.to.Before(s.atBackend.from) }
		most = max(most, len(slices.DeleteFunc(slices.Clone(admitted[:i+1]), ended)))
	}
	return most
}

func dirSize(dir string) (size int) {
	// A snapshot may be replaced meanwhile, so ignore files that have gone.
	_ = filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			size += int(info.Size())
		}
		return nil
	})
	return size
}
