// Package limiter runs quota's state machines on a real node: it supplies the
// clock, the goroutines, the waiting and the link to the leader.
package limiter

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/quota"
)

// Config is what a Limiter needs to know of its node.
type Config struct {
	NodeID string
	// MaxKeys bounds the buckets kept in memory. Zero means four million.
	MaxKeys int
	Logger  hclog.Logger
}

// Cluster is what a Limiter needs of Raft and the peer port.
type Cluster interface {
	// DialLedger opens an authenticated, encrypted stream that ends in that node's Serve.
	DialLedger(ctx context.Context, nodeID string) (net.Conn, error)
	// CommitCheckpoint puts checkpoint through the Raft log. It is applied only if it was appended in term.
	CommitCheckpoint(ctx context.Context, term uint64, checkpoint []byte) error
}

// ErrNoLeader means that no open ledger answered in time.
var ErrNoLeader = errors.New("no leader is in reach to answer for the quota")

// Usage is the state of some of a quota's keys: the blocked first, then the busiest.
type Usage struct {
	Keys []KeyUsage
	// Tracked and Blocked count all of the quota's keys, not only those listed.
	Tracked, Blocked int
}

// KeyUsage is the state of one bucket, or of one key's slots.
type KeyUsage struct {
	Key quota.Key
	// Limit is the burst or the number of slots. Remaining is negative in debt.
	Limit, Remaining int64
	// Reset is the time until the bucket is full again.
	Reset      time.Duration
	BlockedFor time.Duration
}

// Stats is what one node knows of its own limiting. Counts run from its start.
type Stats struct {
	// OnShare says that no leader is in reach, so the node lives on its share.
	OnShare   bool
	ShareTime time.Duration
	// Asks went to the ledger in Batches. RoundTrips of them were answered, in RoundTripTime altogether.
	Asks, Batches, RoundTrips uint64
	RoundTripTime             time.Duration
	// CheckpointLag is the age of the oldest spend not yet committed; zero off the leader.
	CheckpointLag time.Duration
	// Keys is the buckets that this node keeps.
	Keys int
	// Overflowed counts the charges that went to a quota's shared overflow bucket for want of room.
	Overflowed uint64
	// Quotas is keyed by Definition.ID, and leaves out quotas with nothing to report.
	Quotas map[uint64]QuotaStats
}

// QuotaStats is one quota's part of Stats.
type QuotaStats struct {
	BlockedKeys int
	// SlotsInUse counts the requests in flight through this node.
	SlotsInUse int
}

// Limiter admits requests on one node, and keeps the ledger while that node leads.
type Limiter struct{}

// New returns a Limiter that reaches no other node until Start.
func New(Config) *Limiter { return &Limiter{} }

// Start begins the background work.
func (l *Limiter) Start(Cluster) {}

// Close ends the background work and every wait.
func (l *Limiter) Close() {}

// SetQuotas installs version index of the quotas. The Raft state machine calls it, in log order with ApplyCheckpoint.
func (l *Limiter) SetQuotas(*quota.Set, uint64) {}

// SetMembers names every member, voting or not.
func (l *Limiter) SetMembers([]string) {}

// SetLeader names the leader, or "" when none is known.
func (l *Limiter) SetLeader(string, uint64) {}

// Lead opens the ledger, once this node leads in term and its Barrier is done.
func (l *Limiter) Lead(uint64) {}

// Yield stops granting and commits everything, before a planned step-down.
func (l *Limiter) Yield(context.Context) error { return nil }

// Drain hands back grants and slots and reports spending, before the node exits.
func (l *Limiter) Drain(context.Context) {}

// Serve answers one peer until its stream ends.
func (l *Limiter) Serve(_ string, conn net.Conn) { _ = conn.Close() }

// ApplyCheckpoint applies a committed checkpoint to the replicated accounts.
func (l *Limiter) ApplyCheckpoint([]byte) error { return nil }

// Snapshot captures the replicated accounts cheaply, to be written concurrently.
func (l *Limiter) Snapshot() io.WriterTo { return bytes.NewReader(nil) }

// Restore replaces the replicated accounts. Call SetQuotas with the snapshot's quotas first.
func (l *Limiter) Restore(io.Reader) error { return nil }

// Admit decides all the charges of one request together.
func (l *Limiter) Admit(context.Context, []quota.Charge) quota.Decision { return quota.Decision{} }

// Release frees the slots of an admitted request. Pass the charges as Admit left them.
func (l *Limiter) Release([]quota.Charge) {}

// Spend charges an amount known only afterwards, or refunds a negative one. It never blocks.
func (l *Limiter) Spend(*quota.Definition, quota.Key, int64) {}

// Usage reports on keys or, if nil, on the blocked and the busiest.
func (l *Limiter) Usage(context.Context, *quota.Definition, []quota.Key, int) (Usage, error) {
	return Usage{}, ErrNoLeader
}

// Reset refills and unblocks keys, or all of them if nil, on every reachable node.
func (l *Limiter) Reset(context.Context, *quota.Definition, []quota.Key) error { return ErrNoLeader }

// Stats reports on this node.
func (l *Limiter) Stats() Stats { return Stats{} }
