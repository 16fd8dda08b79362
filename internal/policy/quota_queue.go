package policy

import (
	"fmt"
	"slices"

	"github.com/authd-proxy/authd/internal/schema"
)

// FairBy is the spelling of a quota.Fairness.
type FairBy string

// Choices implements schema.Enum, in the order of quota's constants.
func (FairBy) Choices() []string { return []string{"entity", "namespace"} }

// Adaptive lets the limit of a concurrency quota follow the latency of its backend.
type Adaptive struct {
	MinConcurrent *uint32 `json:"min_concurrent,omitzero"`
}

const maxPriorities = 64

func (a *Adaptive) minConcurrent() uint32 {
	if a.MinConcurrent == nil {
		return 1
	}
	return *a.MinConcurrent
}

func (q *Concurrency) validateQueueOrder() error {
	const noQueue = "needs a queue to order: set queue_timeout, and a max_queue above 0"
	if len(q.Priorities) == 0 {
		q.Priorities = nil
	}
	queues := q.QueueTimeout > 0 && q.maxQueue() > 0
	switch {
	case q.Priorities != nil && !queues:
		return schema.Errorf("priorities", noQueue)
	case q.FairBy != "" && !queues:
		return schema.Errorf("fair_by", noQueue)
	case len(q.Priorities) > maxPriorities:
		return schema.Errorf("priorities", "cannot list more than %d roles", maxPriorities)
	}
	for i, role := range q.Priorities {
		if slices.Contains(q.Priorities[:i], role) {
			return schema.WithinItem("priorities", i, fmt.Errorf("the role %.80q is listed twice", role))
		}
	}
	return validateRoles("priorities", q.Priorities)
}

func (q *Concurrency) validateAdaptive() error {
	if q.Adaptive == nil {
		return nil
	}
	switch least := q.Adaptive.minConcurrent(); {
	case least == 0:
		return schema.Within("adaptive", schema.Errorf("min_concurrent", "must be at least 1"))
	case least > q.MaxConcurrent:
		return schema.Within("adaptive", schema.Errorf("min_concurrent", "%d is above the max_concurrent of %d", least, q.MaxConcurrent))
	case q.grouping() != "none" && q.grouping() != "route":
		return schema.Errorf("adaptive", `needs group_by "none" or "route", since the limit follows a backend and not a client`)
	case q.Consistency == "node":
		return schema.Errorf("adaptive", `is one limit for the whole cluster, so consistency cannot be "node"`)
	}
	return nil
}

func (q *RateLimit) validateQueue() error {
	switch {
	case q.QueueTimeout == 0:
		return nil
	case q.Period != "":
		return schema.Errorf("queue_timeout", "cannot be used with a period, whose tokens come only when it ends")
	case q.CutOff:
		return schema.Errorf("queue_timeout", "cannot be used with cut_off, which ends a transfer and does not slow it down")
	case q.Count.traits().BeforeIdentity:
		return schema.Errorf("queue_timeout", "cannot be used with count = %q", q.Count)
	}
	return validateQueueTimeout(q.QueueTimeout)
}
