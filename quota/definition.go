// Package quota decides which limits apply to a request and keeps their
// accounts. It has no network, disk or clock: time and messages are passed in.
package quota

import (
	"time"

	"github.com/authd-proxy/authd/internal/keypart"
	"github.com/authd-proxy/authd/internal/measure"
	"github.com/authd-proxy/authd/internal/override"
)

// Measure is what a quota counts.
type Measure uint8

// Of the quotas on Requests, on Slots, on Leases and on each count of an LLM's usage, only the most specific of
// each applies. The other measures always stack, and are charged once their
// amount is known.
const (
	Requests     Measure = measure.Requests
	Slots        Measure = measure.Slots
	Leases       Measure = measure.Leases
	Errors       Measure = measure.Errors
	AuthFailures Measure = measure.AuthFailures
	BytesIn      Measure = measure.BytesIn
	BytesOut     Measure = measure.BytesOut
)

// Consistency is what a quota promises across nodes and through failures.
type Consistency uint8

// The levels of consistency.
const (
	Cluster Consistency = iota
	Strict
	Node
)

// Period is the calendar span at whose end a quota resets.
type Period uint8

// The periods. Rolling is a token bucket, a week starts on Monday, and Total never ends.
const (
	Rolling Period = iota
	Day
	Week
	Month
	Total
)

// Grouping is how a quota tells its clients apart.
type Grouping uint8

// The groupings.
const (
	ByAddress Grouping = iota
	ByNothing
	ByEntityThenAddress
	ByEntityThenNothing
	ByNamespace
	ByHeader
	ByClaim
	// ByGivenKey is for a Direct quota, whose calls each name a bucket. See KeyOf.
	ByGivenKey
	// ByParts groups by the KeyParts of a Definition.
	ByParts
)

// Allowance is the size of a bucket: Rate tokens come back in each interval or
// period, and it holds at most Burst.
type Allowance struct {
	Rate  float64
	Burst int64
}

// Definition is one version of a quota. It never changes once it is in a Set.
type Definition struct {
	Name string
	// ID names the quota's buckets and slots. It is the same on every node and
	// survives a rewrite. A delete or a change of GroupBy retires it for good.
	ID uint64
	// Revision grows with each rewrite. A change of Overrides leaves it as it is.
	Revision uint64
	// Overrides holds the keys that have limits of their own, and is nil if none has. See AllowanceFor and MaxFor.
	Overrides *override.Table

	Measure     Measure
	Consistency Consistency
	// Stack makes the quota apply whenever it matches, even if a more specific one applies too.
	Stack bool
	// DelegatedTo is the namespace whose own administrators have set the quota, if they have. See Delegation.
	DelegatedTo string
	// Tenant is DelegatedTo or, if a scoped token made that, the namespace above it that was delegated first.
	// The quotas of one tenant share a bound on their keys.
	Tenant string
	// Shadow makes the quota count requests as usual, but refuse none.
	Shadow bool
	// Message, if set, is what a client is told when the quota refuses it.
	Message string

	// Direct says that the quota covers no request, and is charged only by calls that name it.
	Direct   bool
	Selector Selector

	GroupBy Grouping
	// GroupName is the header or claim of ByHeader and ByClaim. For ByGivenKey it names a part
	// of the key that may be a credential, if there is one.
	GroupName string
	// KeyParts is set only for ByParts.
	KeyParts []keypart.Part
	// SecretKeys says that the values grouped by are credentials, so a Key holds only their hash.
	SecretKeys bool
	IPv6Prefix int

	// Primary is the allowance of most keys; see AllowanceFor.
	Primary, Secondary Allowance
	Interval           time.Duration
	Period             Period
	TimeZone           *time.Location
	BlockInterval      time.Duration
	// Cost is the tokens that each request takes. With zero, the request's route sets the cost.
	Cost int64
	// CutOff ends a transfer once the bucket is empty. Its bytes are then admitted before they pass.
	CutOff bool
	// KeepPeriods is the number of ended periods whose counts are kept.
	KeepPeriods int
	// AlertAt holds the fractions of a key's limit at which an alert is due, in ascending order.
	AlertAt []float64
	// RefundOn holds the response statuses that cost nothing. A number below 10 is a class: 5 stands for 5xx.
	RefundOn []int

	// Max is the limit of Slots and Leases.
	Max int
	// QueueTimeout is how long a request may wait for a slot, or for the tokens of a rolling bucket.
	QueueTimeout time.Duration
	// MaxQueue bounds the requests that wait for one key's slots, over the whole cluster.
	MaxQueue int
	FairBy   Fairness
	// Priorities lists at most 255 roles, in the order in which their requests get free slots.
	Priorities []string
	// AdaptiveMin, unless it is zero, lets the limit of Slots move between it and Max with the backend's latency.
	AdaptiveMin int
}

// AllowanceFor returns the allowance of key's bucket: Secondary for callers
// without an entity under the two entity groupings, else Primary, as changed by
// the key's override.
func (d *Definition) AllowanceFor(key Key) Allowance {
	usual := d.Primary
	byEntity := d.GroupBy == ByEntityThenAddress || d.GroupBy == ByEntityThenNothing
	if byEntity && !key.isText() {
		usual = d.Secondary
	}
	if limit := d.Overrides.Get(key); limit != nil {
		return d.overridden(usual, limit)
	}
	return usual
}

// Selector says which requests a quota is for.
type Selector struct {
	// Namespace is empty for the root, and has no trailing slash.
	Namespace string
	// Path is relative to Namespace: empty for all of it, a glob if it ends in
	// "*", a mount if it ends in "/", and otherwise exact.
	Path        string
	User        string
	Role        string
	Methods     []string
	Inheritable bool
	// When is a further condition, which only a Request's Conditions can decide.
	When string
}
