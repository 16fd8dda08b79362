package policy

import (
	"cmp"
	"slices"
	"time"

	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/quota"
)

// Concurrency is a quota on how many requests may be in flight at once.
type Concurrency struct {
	Scope
	MaxConcurrent uint32          `json:"max_concurrent" authd:"required"`
	QueueTimeout  schema.Duration `json:"queue_timeout,omitzero"`
	MaxQueue      *uint32         `json:"max_queue,omitzero"`
	FairBy        FairBy          `json:"fair_by,omitzero" level:"2"`
	Priorities    []string        `json:"priorities,omitzero" level:"2"`
	Adaptive      *Adaptive       `json:"adaptive,omitzero" level:"2"`
	Accounting
}

const (
	defaultMaxQueue = 1000
	maxQueueLength  = 1_000_000
	maxQueueTimeout = time.Hour
)

// Kind implements Object.
func (*Concurrency) Kind() Kind { return KindConcurrency }

// Validate implements Object.
func (q *Concurrency) Validate() error {
	q.Stack = q.Stack || q.DelegatedTo != ""
	switch {
	case q.MaxConcurrent == 0:
		return schema.Errorf("max_concurrent", "must be at least 1")
	case q.maxQueue() > maxQueueLength:
		return schema.Errorf("max_queue", "cannot be above %d", maxQueueLength)
	}
	return cmp.Or(q.Scope.validate(), q.Accounting.validate(), validateQueueTimeout(q.QueueTimeout), q.validateQueueOrder(), q.validateAdaptive())
}

func validateQueueTimeout(timeout schema.Duration) error {
	if time.Duration(timeout) > maxQueueTimeout {
		return schema.Errorf("queue_timeout", "cannot be longer than an hour")
	}
	return nil
}

func (q *Concurrency) maxQueue() uint32 {
	if q.MaxQueue == nil {
		return defaultMaxQueue
	}
	return *q.MaxQueue
}

func (q *Concurrency) requestQuota() quotaObject { return q }

func (q *Concurrency) grouping() GroupBy { return cmp.Or(q.GroupBy, "none") }

func (q *Concurrency) uniqueKeys() []uniqueKey {
	if q.Stack || q.Shadow {
		return nil
	}
	return q.selectorUniqueKeys(KindConcurrency)
}

func (q *Concurrency) presented() Object {
	shown := *q
	shown.Scope = q.Scope.presented()
	shown.Accounting = q.Accounting.presented(q.grouping())
	shown.MaxQueue = new(q.maxQueue())
	if q.Adaptive != nil {
		shown.Adaptive = &Adaptive{MinConcurrent: new(q.Adaptive.minConcurrent())}
	}
	return &shown
}

func (q *Concurrency) define(d *quota.Definition) {
	accounting := q.Accounting.presented(q.grouping())
	accounting.define(d)
	d.Measure = quota.Slots
	d.Max = int(q.MaxConcurrent)
	d.MaxQueue = int(q.maxQueue())
	if d.MaxQueue > 0 {
		d.QueueTimeout = time.Duration(q.QueueTimeout)
	}
	d.FairBy = quota.Fairness(slices.Index(q.FairBy.Choices(), string(q.FairBy)) + 1)
	d.Priorities = q.Priorities
	if q.Adaptive != nil {
		d.AdaptiveMin = int(q.Adaptive.minConcurrent())
	}
}

// requestQuota returns the quota that the user's max_concurrent_requests stands for, or nil.
func (u *User) requestQuota() quotaObject {
	if u.MaxConcurrentRequests == 0 {
		return nil
	}
	return &Concurrency{
		Scope:         Scope{Name: "user:" + u.Name, User: u.Name},
		MaxConcurrent: u.MaxConcurrentRequests,
		QueueTimeout:  u.QueueTimeout,
		Accounting:    Accounting{Stack: true},
	}
}
