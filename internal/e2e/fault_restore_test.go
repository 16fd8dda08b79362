package e2e

import (
	"fmt"
	"math"
	"net/http"
	"slices"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/authd-proxy/authd/internal/testutil"
)

const snapshotPath = "sys/storage/raft/snapshot"

// restoration is a round's backup and its restore.
type restoration struct {
	backup string
	// saving and restoring are the spans of the two calls. If the outcome of the
	// restore is unknown, its span ends when the cluster is healthy again.
	saving, restoring span
	acknowledged      bool
}

func restoreBackup(r *round) {
	r.backUp()
	r.holdFault(r.nodes)
	testutil.Eventually(r.t, "the restore succeeds", func() bool {
		r.restore()
		return r.restoration.acknowledged
	})
}

// killDuringRestore kills as soon as the leader has a new snapshot, or in its second form at a time that the seed picks.
func killDuringRestore(r *round, victims nodes) {
	r.backUp()
	r.floodCaps()
	r.awaitService(r.nodes, 3)
	deadline := time.Now().Add([]time.Duration{testutil.Timeout, r.duration / 100}[r.form])
	snapshots := r.leader.snapshotNames()
	answered := make(chan bool, 1)
	go func() {
		r.restore()
		answered <- true
	}()
	// Eventually would poll too slowly to meet the moment.
	for len(answered) == 0 && time.Now().Before(deadline) && slices.Equal(r.leader.snapshotNames(), snapshots) {
		time.Sleep(100 * time.Microsecond)
	}
	r.kill(victims...)
	r.holdFault(r.others(victims...))
	victims.start()
	<-answered
	r.awaitHealthy()
	r.restoration.restoring.to = time.Now()
}

// backUp saves a backup with a user that it then deletes. Only a restore brings that user back.
func (r *round) backUp() {
	user := "sys/users/" + r.canary()
	r.operate(r.follower, user, fmt.Sprintf(`{"tokens": [%q]}`, r.canary()))
	r.restoration = new(restoration)
	testutil.Eventually(r.t, "a backup is saved", func() bool {
		save := porcupine.Operation{Input: saveCall{}, Call: historyClock()}
		r.restoration.saving.from = time.Now()
		answer := r.follower.api(http.MethodGet, snapshotPath, "")
		r.restoration.saving.to = time.Now()
		r.restoration.backup = answer.body
		save.Return = historyClock()
		if answer.status == http.StatusOK {
			r.record(save)
		}
		return answer.status == http.StatusOK
	})
	testutil.Eventually(r.t, "the user is deleted", func() bool { return r.follower.api(http.MethodDelete, user, "").status/100 == 2 })
}

// canary is the name and the token of the user that backUp deletes.
func (r *round) canary() string { return "canary-" + r.key }

func (r *round) restore() {
	call := porcupine.Operation{Input: restoreCall{}, Call: historyClock(), Return: math.MaxInt64}
	if r.restoration.restoring.from.IsZero() {
		r.restoration.restoring.from = time.Now()
	}
	answer := r.follower.api(http.MethodPut, snapshotPath, r.restoration.backup)
	r.restoration.restoring.to = time.Now()
	if answer.status/100 == 2 {
		r.restoration.acknowledged = true
		call.Return = historyClock()
	}
	if !changedNothing(answer) {
		r.record(call)
	}
}

// maxUndone is how many admitted requests the round's restore may have refunded.
func (r *round) maxUndone(of stream) int {
	if r.restoration == nil {
		return 0
	}
	undone := span{r.restoration.saving.from, r.restoration.restoring.to}
	return len(r.samplesOf(of).admitted().where(func(s sample) bool { return s.decisionSpan().overlaps(undone) }))
}

// checkRestore requires that the restore took effect on every node or on none, in the policy and the balances alike.
func (r *round) checkRestore() {
	if r.restoration == nil {
		return
	}
	restored := r.nodes[0].api(http.MethodGet, "sys/users/"+r.canary(), "").status == http.StatusOK
	if r.restoration.acknowledged && !restored {
		r.errorf("the restore was acknowledged, and had no effect")
	}
	want := map[bool]int{true: http.StatusOK, false: http.StatusUnauthorized}[restored]
	for _, n := range r.nodes {
		if answer := n.get("/", bearer(r.canary())...); answer.status != want {
			r.errorf("%s answers the deleted user with %v, and %s says that restored is %t", n.id, answer, r.nodes[0].id, restored)
		}
	}
	admitted := r.samplesOf(meterStrict).admitted()
	refunded := len(admitted) - r.charged(r.nodes[0], meterStrict)
	if !restored {
		r.wantAtMost("strict: requests forgotten", max(refunded, 0), 0)
		return
	}
	between := admitted.where(func(s sample) bool {
		return s.sent.After(r.restoration.saving.to) && s.done.Before(r.restoration.restoring.from)
	})
	if refunded < len(between)-r.maxChargedUnserved(meterStrict) {
		r.errorf("the restore refunded %d requests, and %d came after the backup", refunded, len(between))
	}
}
