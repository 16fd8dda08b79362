// Package wire is the protocol between each node's agent and the leader's
// ledger: the messages, their encoding, and the Link that delivers them.
//
// The manual's website/docs/internals/how-limits-work.md describes the design
// for operators. Packages agent and ledger describe the two ends.
//
// # Terms
//
//   - A key is one client of one quota, such as an address or a user. A
//     bucket.Ref names it.
//   - A session is the exchange between one agent and one ledger, from Hello
//     until the leader changes or either end times out. It can span several
//     network connections.
//   - A link is one end of a session's ordered stream. It packs messages into
//     numbered batches, and a frame is one batch with an acknowledgement.
//   - An ask is the shared charges of one request, and its verdict is the
//     ledger's answer.
//   - A grant is tokens that the ledger debits ahead of need, for one node to
//     use without asking. A permit is the part of a grant that lets the node
//     admit zero-cost charges, which only check that the bucket is not empty. A
//     bulk grant is one sized by the burst, for a bucket that refills slowly.
//   - A spend is an amount that is known only after the request, such as bytes.
//     A dated spend is a refund that says when its charge was made.
//   - An attempt is an ask for no tokens that counts as one, against other
//     attempts only, until it is settled.
//   - A slot is room for one request in flight under a concurrency quota. A
//     ticket is one request's claim to a slot.
//   - The lease is the ledger's right to decide. Only a committed checkpoint
//     extends it, or a renewal that a majority of voters confirm.
//
// # A rate limit
//
//	agent (every node)                 ledger (leader)               Raft log
//	   |-- Hello ------------------------>|-- checkpoint -------------->|
//	   |<-- Welcome ----------------------|<-- committed ---------------|
//	   |-- Ask: all charges, or none ---->|                             |
//	   |<-- Verdict ----------------------|  strict: after the commit   |
//	   |-- Want: this key is hot -------->|                             |
//	   |<-- Grant: tokens for 100 ms -----|  at once, within the lease  |
//	   |<-- Recall: the bucket is short --|                             |
//	   |-- Return: the unused tokens ---->|                             |
//	   |                                  |-- checkpoint, every 50 ms ->|
//	   |                                  |<-- committed ---------------|
//	   |                                  |  the lease now ends 500 ms  |
//	   |                                  |  after that checkpoint began|
//
// # A concurrency limit
//
//	agent A                  ledger                  agent B
//	   |-- Acquire ------------>|  no slot is free      |
//	   |                        |-- Poll -------------->|
//	   |                        |<-- Hold -1 -----------|  one was idle
//	   |<-- Slot ---------------|<-- Polled ------------|
//
// # Messages from an agent, and what the ledger does
//
//	Hello    Starts a session, which replaces the node's last. It sends Welcome
//	         after the next commit.
//	Ping     Keeps the session alive, and drops answered asks from the node's
//	         receipt. It sends ExtendSlots if any slots are held, and an empty
//	         Poll to measure the round trip.
//	Ask      Debits all the items or none, and sends Verdict. The ask may first
//	         wait for the lease, for recalled grants or for newer quotas. With
//	         Withdrawn, it drops the ask and refunds it.
//	Name     Keeps the whole name of a long key, for the Ask that follows.
//	Want     Debits a grant if the bucket can spare one, and sends Grant.
//	Return   Credits the unused tokens, and retries the asks that waited for them.
//	Spend    Debits or refunds, once for each ID. It sends Settled after the commit.
//	         With Dated, it refunds only what package refund allows.
//	EndAttempt     Stops counting an attempt.
//	ResumeAttempt  Counts an attempt of an earlier session.
//	LeaveLine      Takes an ask out of the lines for tokens. A refund follows as a Spend.
//	Latencies      Feeds the key's adaptive limit, and sends Limit after each of its steps.
//	ResumeLimit    Starts an adaptive limit from where an earlier leader left it.
//	Hold     Changes the node's count of slots, and assigns any that came free.
//	Synced   Notes that it knows all the node's slots. A new leader assigns none
//	         until every member has sent this, or for 700 ms.
//	Acquire  Sends Slot, at once if one is free, and else after a round of Polls.
//	Cancel   Removes the ticket from the queue.
//	Polled   Ends the round if this was the last holder to answer.
//
// # Messages from the ledger, and what the agent does
//
//	Welcome      Leaves degraded mode. It sends Holds and Synced, and then again
//	             every spend, ask, ticket and call that has no answer.
//	Verdict      Finishes the request, and caches a refusal unless it is NoCache.
//	Grant        Admits from the tokens, until 100 ms after it sent the Want.
//	Recall       Stops using the grant, and sends Return.
//	Forget       Drops cached refusals. It follows a refund, a reset or a rewrite.
//	Settled      Stops keeping the spends up to ID for resending.
//	Slot         Gives the request its slot, queues it, or refuses it as Busy.
//	Poll         Returns its idle slots with Hold, and sends Polled.
//	ExtendSlots  Moves the time until which it may fill the slots that it owns.
//	Proceed      Ends a request's wait for tokens, which its Verdict began.
//	Limit        Keeps the adaptive limit, for its share and for the next leader.
//
// # Messages in both directions
//
//	Usage   The ledger recalls any bulk grants, and answers from its store. For
//	        slots and for quotas with consistency "node" it passes the message to
//	        every agent, which reports its own, and merges the Reports.
//	Reset   The ledger commits the reset, refills the keys, and only then passes
//	        the message to every agent, which forgets what it holds for them.
//	Block   As Reset, but it blocks the keys. Each agent returns their grants, or
//	        blocks its node buckets.
//	Report  Answers any of them. The agent that began the call finishes it.
//
// # Invariants
//
//   - Within a session, every message is delivered once and in order.
//   - Across sessions the link promises nothing. Asks and spends are resent
//     under their old IDs, and the ledger's receipts keep them from being charged
//     twice. Grants, owned slots and cached refusals end with their session.
//   - Clocks need not agree. An agent counts each duration that lets it admit
//     from when it sent its own message, so a delay only shortens it.
//   - Nodes of two releases talk to each other during an upgrade, so the numbers
//     of kinds and flags never change. Each has a feature level, in level.go, and
//     Link.Send drops a message that is above the cluster's.
//
// # Locks
//
// There are none. A Link belongs to one agent or ledger, which serialises its use.
package wire
