// Package changeaudit writes one audit entry for each object of each revision that this node wrote.
//
// It learns of a revision from the state machine, and not from the writer. So no source of changes can
// forget its entries, and a write is recorded even if its caller gave up before it was committed.
//
// Each revision names the process that wrote it. A revision reaches the Recorder in one of two ways:
//
//   - OnRevision queues those of this process. That works even if the history keeps none.
//   - A look through the history finds the rest: those that came in a snapshot or found the
//     queue full, and those that an earlier process of this node did not live to record.
//
// A write through a secondary is recorded twice: by the node that took it, which finds it in the history, and by the
// primary's node that it was passed to.
//
// A cursor, stored in a file, says how far each process's revisions are in the spools. It moves after
// the entries are written, so a crash can repeat a revision's entries but does not lose them.
package changeaudit

import (
	"cmp"
	"context"
	"crypto/rand"
	"slices"
	"sync"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/observe/audit"
	"github.com/authd-proxy/authd/internal/policy"
)

const (
	// maxQueuedObjects bounds the queue, which takes one revision of any size when it is empty.
	maxQueuedObjects = 100_000
	// batchSize is how many entries are held in memory before the Recorder waits for the disk.
	batchSize = 1000
)

// Recorder audits one node's revisions. Its methods may be called from any goroutine.
type Recorder struct {
	id     string
	log    *audit.Log
	logger hclog.Logger
	wake   chan struct{}
	// finish asks the goroutine to end after one more round, and abandon to end at once. It closes done.
	finish, abandon context.CancelFunc
	done            chan struct{}

	// mu guards the fields from latest to nextRound.
	mu            sync.Mutex
	latest        *policy.State
	queue         []*policy.Revision
	queuedObjects int
	// nextRound is closed once the round that takes the present queue has handed its entries to the log.
	nextRound chan struct{}

	// Only the goroutine uses cursors, and searched: the revision up to which it has looked through the history.
	cursors  *cursors
	searched uint64
}

// New returns a Recorder, which only queues until it is started.
func New(log *audit.Log, logger hclog.Logger) *Recorder {
	return &Recorder{
		id: rand.Text(), log: log, logger: logger, latest: policy.NewState(),
		wake: make(chan struct{}, 1), nextRound: make(chan struct{}), done: make(chan struct{}),
	}
}

// ProcessID is for the cluster's config.
func (r *Recorder) ProcessID() string { return r.id }

// OnRevision is for the cluster's config.
func (r *Recorder) OnRevision(revision *policy.Revision, state *policy.State) {
	if !revision.Origin.IsFrom(r.id) {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	// OnView follows, and wakes the goroutine. The log's keys come from the view, so the first revision must wait for it.
	r.latest = state
	if len(r.queue) == 0 || r.queuedObjects+revision.Count <= maxQueuedObjects {
		r.queue = append(r.queue, revision)
		r.queuedObjects += revision.Count
	} else {
		r.logger.Warn("changes come faster than they can be audited; this one gets its entries only if the history still has it by then", "revision", revision.Number)
	}
}

// OnView must be given each policy that the node applies.
func (r *Recorder) OnView(view *policy.View) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.queue) > 0 || policy.RevisionOf(view.State) != policy.RevisionOf(r.latest) {
		r.notify()
	}
	r.latest = view.State
}

func (r *Recorder) notify() {
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

// Start begins to record. The log must have its devices by now. dir is where the cursors are stored.
func (r *Recorder) Start(dir string) {
	r.cursors = readCursors(dir, r.id, r.logger)
	if r.log.HasDevices() {
		r.cursors.save()
	}
	finishing, finish := context.WithCancel(context.Background())
	running, abandon := context.WithCancel(context.Background())
	r.finish = finish
	r.abandon = abandon
	go func() {
		defer close(r.done)
		for {
			select {
			case <-r.wake:
				if !r.round(running) {
					return
				}
			case <-finishing.Done():
				r.round(running)
				return
			}
		}
	}()
}

// Await waits until the entries of the revisions so far are queued in the log, ahead of any that the caller adds.
func (r *Recorder) Await(ctx context.Context) {
	if !r.log.HasDevices() {
		return
	}
	r.mu.Lock()
	round := r.nextRound
	r.mu.Unlock()
	r.notify()
	select {
	case <-round:
	case <-r.done:
	case <-ctx.Done():
	}
}

// Close records what is left, until ctx ends. The node's next process takes the rest from the history.
func (r *Recorder) Close(ctx context.Context) {
	if r.finish == nil {
		return
	}
	r.finish()
	defer context.AfterFunc(ctx, r.abandon)()
	<-r.done
}

// round records all that is due. If it is abandoned, no other may follow, since that would move a cursor past what this one left.
func (r *Recorder) round(running context.Context) (complete bool) {
	r.mu.Lock()
	state := r.latest
	queue := r.queue
	handedOver := r.nextRound
	r.queue = nil
	r.queuedObjects = 0
	r.nextRound = make(chan struct{})
	r.mu.Unlock()

	due := r.addMissed(queue, state)
	if len(due) == 0 || !r.log.HasDevices() {
		close(handedOver)
		return true
	}
	differ := config.Differ{Secrecy: policy.SecrecyOfHistory(state, due...)}
	last, complete := r.record(running, due, differ)
	close(handedOver)
	last.Wait()
	r.cursors.save()
	return complete
}

// addMissed returns queue with the kept revisions that lack their entries, in order.
func (r *Recorder) addMissed(queue []*policy.Revision, state *policy.State) []*policy.Revision {
	for revision := range policy.RevisionsAfter(state, r.searched) {
		if r.cursors.isDue(revision) {
			queue = append(queue, revision)
		}
	}
	r.searched = policy.RevisionOf(state)
	// The sort is stable, so the queued revision wins over a copy that is kept without its objects.
	slices.SortStableFunc(queue, func(a, b *policy.Revision) int { return cmp.Compare(a.Number, b.Number) })
	// The changes of a secondary's local backends all have the number zero.
	return slices.CompactFunc(queue, func(a, b *policy.Revision) bool { return a.Number == b.Number && a.Number != 0 })
}

// record hands the revisions' entries to the log, and returns the last batch, which may not be written yet.
func (r *Recorder) record(running context.Context, revisions []*policy.Revision, differ config.Differ) (last audit.Queued, complete bool) {
	var batch []audit.PolicyChange
	for _, revision := range revisions {
		if revision.Objects == nil {
			r.logger.Error("a revision gets no audit entries, because the history does not keep its objects", "revision", revision.Number)
		}
		for _, object := range revision.Objects {
			batch = append(batch, r.describe(revision, object, differ))
			if len(batch) < batchSize {
				continue
			}
			queued := r.log.QueueChanges(batch)
			queued.Hurry()
			queued.Wait()
			batch = batch[:0]
			if running.Err() != nil {
				return nil, false
			}
		}
		r.cursors.advance(revision)
	}
	return r.log.QueueChanges(batch), true
}

func (r *Recorder) describe(revision *policy.Revision, object policy.RevisedObject, differ config.Differ) audit.PolicyChange {
	differ.Secrecy.HideIfUnused(object)
	difference, err := differ.Revised(object)
	if err != nil {
		r.logger.Error("an audit entry lacks its difference", "revision", revision.Number, "object", object.String(), "error", err)
	}
	return audit.PolicyChange{
		Revision: revision.Number, Undoes: revision.Undoes, Origin: revision.Origin,
		Action: string(difference.Action), Object: object.Ref, Diff: difference.Diff,
	}
}
