package quota

import "time"

// Charge is what one request owes one quota. Set.Resolve fills in the first
// three fields, the caller may set Terms, and admission fills in the rest.
type Charge struct {
	Quota *Definition
	Key   Key
	// Cost is the tokens to take, or 1 for a slot. Zero takes nothing and only
	// requires that the bucket holds a token, for amounts that are known later.
	Cost int64

	// Remaining is the whole tokens or slots left after this request.
	Remaining int64
	// Limit is the number of the key's slots when the request got or was refused one. An adaptive quota may have
	// lowered it. It is zero in any other charge.
	Limit int
	// Reset is the time until the bucket is full again.
	Reset time.Duration
	// Refused marks a quota that refused the request or, in shadow, would have.
	Refused bool
	// BlockStarted marks the one refusal, in the whole cluster, that began a block.
	BlockStarted bool

	Terms Terms
	// Paid is valid once a charge for tokens is admitted. See Reservation.
	Paid Payment

	// Name is the whole text that Key abbreviates, if the quota's usage is reported by name. Set.Resolve fills it in.
	Name string
	// Place is set by Set.Resolve for a quota with Priorities or FairBy.
	Place Place
}

// Outcome is the kind of a Decision.
type Outcome uint8

// The outcomes. Every one but Admitted has spent nothing and holds no slot.
const (
	Admitted Outcome = iota
	// Limited means that a bucket is empty.
	Limited
	// Blocked means that the key is serving a block interval.
	Blocked
	// Busy means that no slot came free in time, or that an Attempt must wait for others.
	Busy
	// TooCostly means that the cost is above the burst, so waiting cannot help.
	TooCostly
	// Unavailable means that no decision could be had: a strict quota found no
	// leader, the node is overloaded, or the caller stopped waiting.
	Unavailable
)

// Decision is the answer to all the charges of one request.
type Decision struct {
	Outcome Outcome
	// By is the index of the charge that refused, with the longest wait if several did.
	By int
	// RetryAfter is how long a lone client must wait to get in.
	RetryAfter time.Duration
}
