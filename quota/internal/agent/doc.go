// Package agent is the state machine that admits requests on one node. It
// decides from what the node holds if it can, asks the leader's ledger if it
// cannot, and enforces a share of each quota while no ledger answers.
//
// It has no network, disk, clock or goroutine. Its driver, internal/limiter,
// passes in the time and the frames that arrive, calls Tick, and sends what
// Flush returns. Package wire lists the messages and defines key, session, ask,
// verdict, grant, spend, slot and ticket. The manual's
// website/docs/internals/how-limits-work.md describes the design for operators.
//
// # Terms
//
//   - A hot key has needed four asks within 100 ms. The agent requests grants for it.
//   - A cached refusal is a refusal by the ledger that the agent repeats by itself
//     until the wait is over.
//   - A probe is an ask that charges nothing. Before the agent refuses by itself, it
//     finds the waits of the request's other buckets, for Retry-After.
//   - A look is a request that only reads its buckets; see look.go.
//   - A node bucket belongs to a quota with consistency "node", and the ledger
//     has no part in it.
//   - Degraded mode (onShare in the code) begins when a request has waited 0.9 s
//     for the ledger, and ends with the next Welcome. OnShare also reports a node
//     that has had no session for as long while no request needed one.
//   - A share is 1/N of a key's last committed balance, refill and slots, for N
//     members, rounded up to one request. It stands in for the ledger in degraded mode.
//
// # A request
//
//	TryAdmit -> checkLocal -> refused, or admitted from grants, node buckets
//	   |                      and owned slots
//	   | undecided
//	   v
//	Begin -> advance <------------------------------------------------+
//	           |-> checkLocal refuses -------------------------> Done |
//	           |     `-> sendProbe -> Ask ... Verdict ----------------+
//	           |-> acquireSlots: none free -> Acquire ... Slot -------+
//	           |-> tokens reserved by another request -> parked ------+
//	           |-> askLedger -> Ask ... Verdict ---------------> Done |
//	           |                  `... no answer -> enterShare -------+
//	           `-> takeTokens ---------------------------------> Done
//
// A request that has paid a bucket into debt waits before Done: see lines.go.
//
// # A grant
//
// noteDemand sends a Want for a hot key, and onGrant installs the answer. While
// the grant is in use, renewLowGrants or tickGrants renews it early. It ends in returnGrant, which
// sends the unused tokens back: when it expires or is replaced, when the ledger
// recalls it (onRecall), after a spend that leaves little of it, and on a rewrite,
// a reset or Drain. When the session is lost, dropGrants ends it and returns
// nothing. After a recall the key's requests go to the ledger as asks. A node that never gets the Recall
// still stops at grant.expires, by its own clock.
//
// # A reservation
//
// Admission dates each charge in Charge.Paid. Settle takes any further cost as a
// spend. It sends a refund with that date, for the ledger to size, and sizes that of a
// node bucket in the same way. A share, and a cluster at feature level 1, have no
// history to go by, and use estimateRefund. An attempt never uses a grant, since the
// ledger must count it.
//
// # Invariants
//
//   - A request is charged to all its quotas or to none. Slots are acquired first,
//     node buckets are only reserved until the verdict, and a refusal releases both.
//     A request that waits for tokens has paid, and is refunded unless it is admitted.
//   - A queued request holds slots only of narrower quotas, so no two requests wait
//     for each other; see queue.go.
//   - Done is called exactly once for each Begin.
//   - Whatever the ledger gives expires without any message: a grant at
//     grant.expires, and the right to fill owned slots at Agent.slotsUntil. So a
//     node cannot go on admitting for a leader that was deposed.
//   - Asks and spends keep their IDs across sessions, and are resent until a
//     ledger confirms them.
//   - A strict quota never uses a grant or a share. Without a ledger its requests
//     end as Unavailable after 2.9 s.
//   - A rewrite or a reset reaches the keys that are not in use later (see change). So
//     look a key up only with findKey, keyAt or, on a fast path, shard.current.
//   - Degraded mode starts no block on a shared quota, and what it admits is
//     reported to the next ledger.
//
// # Locks
//
// All that the fast paths need is in a keyState, under the lock of its shard.
// TryAdmit, TrySpend and TryRelease take only shard locks.
//
// Everything else is under Agent.mu, which is taken before any shard. Its holder
// locks shards in any order with lockShard, and keeps them until unlock. That
// cannot deadlock, because nobody else waits for one shard while holding another
// (see lockShards). Unexported methods of Agent expect mu to be held, except
// those that the fast paths call.
//
// Request.Done, Call.Done and Config.Replica are called with mu held, and must
// not call the Agent.
package agent
