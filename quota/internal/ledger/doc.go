// Package ledger is the state machine that decides for the whole cluster while
// its node leads, and applies the leader's checkpoints while it does not.
//
// It has no network, disk, clock or goroutine. Its driver, internal/limiter,
// passes in the time and the frames that arrive, calls Tick, sends what Flush
// returns, and puts what Checkpoint returns through the Raft log. Package wire
// lists the messages and defines key, session, ask, verdict, grant, spend, slot
// and ticket. The manual's website/docs/internals/how-limits-work.md describes
// the design for operators.
//
// # Terms
//
//   - An account is the buckets of one quota, in package store.
//   - A checkpoint is one entry of the Raft log. It holds the whole state of each
//     bucket that has changed. To cut one is to start it.
//   - A renewal is a checkpoint with no changes. It stays out of the log, and counts
//     as committed once a majority of voters confirm that they know no later term.
//   - The lease is the ledger's right to decide. It ends at leaseUntil.
//   - A receipt lists which of a node's asks and spends have been charged.
//   - A pool is the slots of one key, and a round is one Poll of their holders.
//   - A history is what a bucket has lacked since each recent charge. It sizes
//     refunds: see spends.go and package refund.
//   - A book is a quota's counts in the periods that have ended. To close a bucket is
//     to move its count there: see periods.go. Books also mark alerts: see alerts.go.
//   - A line is the asks that have paid a bucket into debt, and wait for its
//     tokens: see lines.go.
//   - An adaptive limit replaces the Max of one pool: see adaptive.go.
//   - A fan-out is an operator's call that is passed on to every node.
//
// # The lease, or what stops a deposed leader
//
// The ledger answers from memory and commits afterwards, and a leader that is cut
// off may not learn for some time that it was replaced. So it does not rely on
// being told. Every verdict, grant and slot first passes mayDecide, which needs
// the lease. Lead gives a new leader its first lease, which serves no node until
// a Welcome has been committed. After that only a checkpoint or a renewal that is
// committed in the ledger's own term extends it:
//
//	Checkpoint      Committed                              leaseUntil
//	    |---------------|--------------------------------------|------------->
//	    |<------------------- leaseDuration, 500 ms ---------->|  asks wait
//
// A deposed leader can commit nothing, so it stops at most 500 ms after the start
// of its last committed checkpoint (a slow commit is the exception below). Its asks then wait unanswered, and their nodes
// turn to the new leader or enter degraded mode. It cannot win them back, because
// Welcome waits for a commit too. Its last grants expire within another 100 ms,
// and its slots within slotGrace.
//
// The lease bounds the overlap of two leaders, and does not prevent it: a new
// leader decides asks at once, and does not know what the old one admitted after
// its last checkpoint. Two things allow no overlap. A verdict on a strict quota is
// sent only after its own checkpoint is committed, and a new leader assigns no
// slot until every member has reported its own or the old ones have expired.
//
// An idle ledger lets its lease run out, and the next ask waits for one commit. If
// a commit takes longer than the lease, the asks that waited for it are still
// decided when it succeeds; see checkpointState.justCommitted.
//
// # Recalling a grant
//
// A grant is debited when it is made, so a bucket can look empty while nodes hold
// unused tokens. The ledger therefore counts again before it refuses:
//
//	agent A                   ledger                        agent B
//	   |                         |-- Grant: debited now ------>|
//	   |-- Ask ----------------->|  checkBuckets: short        |
//	   |                         |-- Recall ------------------>|  stops using it
//	   |     in waitingAsks      |<-- Return: unused tokens ---|
//	   |                         |  onReturn credits them      |
//	   |<-- Verdict -------------|  decide runs again          |
//
// The bucket makes no new grant meanwhile. If B does not answer, the ask waits
// only until grant.awaitUntil, by when the grant has expired on B. If the bucket
// is still short then, the ask is refused with NoCache and starts no block, since the tokens may still come back.
// After grantReturnTimeout they count as spent. Grants are also recalled by Yield,
// by a spend that leaves the bucket low, and before an ask takes the last tokens of
// a bucket for which a node has a permit.
//
// # Invariants
//
//   - An ask debits all its buckets or none. A shadow quota refuses no ask.
//   - No request is admitted before its tokens are there. If they will be within two
//     round trips, its verdict is held until then; see delay.go. If they will be within
//     the quota's queue timeout, its node holds the request.
//   - The open grants of a bucket hold at most what it refills in 100 ms, unless it
//     cannot become full while they are open; see bulk.go.
//   - A receipt is committed in the same checkpoint as its charges, so a resent ask
//     or spend is charged once, whichever leader gets it.
//   - At most one checkpoint is in flight. It is a renewal only if no change awaits a
//     checkpoint, so a leader whose disk has stopped gains no lease for its changes.
//   - The leader's store runs ahead of the log. Follow and Snapshot undo the changes
//     that await a checkpoint. Those too small to need one (see needsCheckpoint)
//     refill within leaseDuration.
//   - A reset or a block by hand changes nothing until it is committed; see reset.go.
//   - A change of an override converts only its own bucket; see overrides.go. So a
//     message carries the revision of its key's limit, from bucket.RevisionOf.
//   - A node that has not applied a change of group_by is still limited by the
//     quota as it was; see regrouped.go.
//   - The quotas of one tenant hold only a part of max_keys; see tenants.go.
//   - Grants, slots, sessions, lines, adaptive limits and waiting asks are not
//     replicated. They end with the term, and the nodes tell the next leader what it needs.
//
// # Charges that are settled later
//
// A refund leaves its bucket as if the tokens had never been taken, so it returns
// nothing that has refilled, and nothing after a reset or the end of a period.
// In the last case it lowers the closed period's count instead.
// An attempt is not debited. It only makes other attempts wait, once a bucket has
// as many as it has tokens. Histories, the times of resets and attempts end with the
// term. A new leader assumes that all refill since a charge went to that charge,
// and the nodes tell it of their attempts.
//
// # Locks
//
// There are none. The driver must serialise all calls, except Restoration.Load, the
// writing of a Snapshot and the reading of a Statement. The ledger never calls out.
package ledger
