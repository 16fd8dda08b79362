// Package listing answers Usage messages without holding up requests. The ledger and the agent decide
// nothing while they look at keys, so a quota with many keys is walked a part at each tick.
package listing

import (
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

const (
	// Timeout is how much longer than any other answer a Report is waited for, from a node that is in reach.
	Timeout = 20 * time.Second
	// MaxAtOnce is the number of keys up to which a quota is walked as soon as a call arrives.
	MaxAtOnce = 4096
	// stepBudget is the work of one Step, in looks at a bucket. That takes about 2 ms.
	stepBudget = 24 << 10
	// rankingCost is the work of putting a row into the ranking.
	rankingCost = 16
	// maxWaiting bounds the calls that wait for a walk. Further ones go unanswered.
	maxWaiting = 1024
)

// Source is the keys of one quota.
type Source interface {
	// Counts may include buckets that have filled and blocks that have ended since they were last swept.
	Counts() (keys, blocked int)
	// Row returns false if key's bucket is full, or it holds no slot.
	Row(key quota.Key) (wire.Item, bool)
	Walk() Walk
}

// Walk offers the rows of the next few keys, each key once. It returns the work that this took, which is
// zero at the end.
type Walk func(offer func(wire.Item)) (cost int)

// Queue holds the calls that wait for a walk. All that wait for one quota share the next walk of it.
type Queue struct {
	waiting []call
	// running holds the calls that the present walk will answer. It is empty between walks.
	running []call
	// walk is nil once the walk has ended.
	walk    Walk
	ranking *wire.Ranking
}

type call struct {
	id, quota uint64
	maxRows   int
	source    Source
	reply     func(wire.Message)
}

// Answer calls reply with the Report for usage, either now or from a later Step.
func (q *Queue) Answer(usage *wire.Message, source Source, reply func(wire.Message)) {
	keys, blocked := source.Counts()
	ranking := wire.NewRanking(usage)
	switch {
	case keys <= MaxAtOnce && usage.N != wire.NamedOnly:
		for walk := source.Walk(); !advance(walk, ranking); {
		}
		reply(ranking.Report(usage.ID))
	case !usage.Flags.Has(wire.All) || usage.N == wire.NamedOnly:
		offerNamed(ranking, usage.Items, source)
		report := ranking.Report(usage.ID)
		report.N = int64(keys)
		report.Blocked = int64(blocked)
		reply(report)
	case len(q.waiting) < maxWaiting:
		q.waiting = append(q.waiting, call{usage.ID, usage.First().Quota, ranking.MaxRows(), source, reply})
	}
}

func offerNamed(ranking *wire.Ranking, items []wire.Item, source Source) {
	seen := map[quota.Key]bool{}
	for _, item := range items {
		if row, found := source.Row(item.Key); found && !seen[item.Key] {
			ranking.Offer(row)
		}
		seen[item.Key] = true
	}
}

// advance does the work of one step, and reports whether the walk has ended.
func advance(walk Walk, ranking *wire.Ranking) bool {
	budget := stepBudget
	offer := func(row wire.Item) {
		if ranking.Offer(row) {
			budget -= rankingCost
		}
	}
	for budget > 0 {
		cost := walk(offer)
		if cost == 0 {
			return true
		}
		budget -= cost
	}
	return false
}

// Idle reports whether no call waits.
func (q *Queue) Idle() bool { return len(q.waiting) == 0 && len(q.running) == 0 }

// Step does a bounded part of the work. Call it at each tick.
func (q *Queue) Step() {
	switch {
	case q.Idle():
	case len(q.running) == 0:
		q.startWalk()
	case q.walk == nil:
		q.answerOne()
	case advance(q.walk, q.ranking):
		q.walk = nil
	}
}

func (q *Queue) startWalk() {
	id := q.waiting[0].quota
	maxRows := 0
	for _, c := range q.waiting {
		if c.quota == id {
			q.running = append(q.running, c)
			maxRows = max(maxRows, c.maxRows)
		}
	}
	q.waiting = slices.DeleteFunc(q.waiting, func(c call) bool { return c.quota == id })
	q.ranking = wire.NewRanking(&wire.Message{Flags: wire.All, N: int64(maxRows)})
	// The source of an earlier call may be from before a reset that the last caller has seen.
	q.walk = q.running[len(q.running)-1].source.Walk()
}

// answerOne sends one Report, since encoding a long one is as much work as a step.
func (q *Queue) answerOne() {
	c := q.running[0]
	q.running = slices.Delete(q.running, 0, 1)
	report := q.ranking.Report(c.id)
	report.Items = report.Items[:min(len(report.Items), c.maxRows)]
	c.reply(report)
	if len(q.running) == 0 {
		q.ranking = nil
	}
}
