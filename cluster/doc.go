// Package cluster makes a process one node of an authd cluster. It replicates
// the policy and the ledger through Raft, finds and adds members, and carries
// the limiter's messages to the leader.
//
// The parts are under internal: fsm applies the log, store is the data
// directory, peer is the peer port, transport adapts it to hashicorp/raft, and
// archive is the file format of a saved snapshot.
//
// # Terms
//
//   - A member is a node that Raft's configuration lists, as a voter or a
//     non-voter. A standalone node has no peer port, and is the only member.
//   - An empty node has no cluster id, because it is new or its data directory
//     was wiped. It can probe and ask to join, but takes no part in Raft.
//   - To bootstrap is to create a cluster. The cluster is formed once it has
//     had bootstrap_expect voters.
//   - A leadership is one leader in one term, as this node sees it. On the
//     leader it is established once all entries of earlier terms are applied.
//   - The ledger is the leader's account of what each client has spent. It
//     decides in memory, and commits its changes to the log as checkpoints.
//   - A Mark is a log entry that changes nothing. An entry is fenced if it was
//     appended in another term than it was made for, and changes nothing either.
//   - The feature level says which features the cluster may use. The leader raises
//     it, by a log entry, once every member reports a higher one: see level.go.
//   - A member is reachable, for the leader, while it answers heartbeats.
//
// # Invariants
//
//   - A write is applied at most once. It is sent again only when the last
//     attempt is known to have had no effect; otherwise the caller gets
//     [ErrUnknownOutcome].
//   - [Node.Read] reflects every write that was acknowledged before the call.
//     [Node.View] asks no other node, and may be stale.
//   - No read or write succeeds before the cluster is formed.
//   - A node that joins, or returns wiped, is a non-voter until it has caught up.
//   - Nodes with different cluster ids exchange nothing but hellos, except
//     under a replication key.
//   - A node that cannot store or apply an entry leaves the network and reports
//     through [Node.Failed]. It never skips the entry.
//
// # A change
//
//	any node                 leader                          every member
//	Write
//	  submit --- "write" --> serveWrite
//	                           confirmLeadership -"report"-> voters give their term
//	                           commit ------- Raft log ----> fsm: ApplyBatch
//	                                                           policy: State.Apply
//	                                                           Config.OnView
//	                           propagate ----- "await" ----> reachable ones reply
//	  waitApplied <- result ---'                             once they have applied it
//
// If the reply is lost, submit watches this node's own log for the entry's ID.
// Either the entry is applied, or an entry of a later term comes first, and then
// onLeader can safely send the write to the new leader.
//
// A read appends nothing: syncWithLeader asks for the leader's position, the
// leader confirms that it still leads, and the node waits until it has applied
// that far.
//
// # Bootstrap and joining
//
// Every node runs reconcileSelf in a loop. While it knows no leader, it probes
// its peers. If one names a leader, the node joins. If none is in a cluster,
// most have answered and there are bootstrap_expect empty nodes, the one with the
// lowest id bootstraps, alone, and the others join it:
//
//	n1 (lowest id)                           n2, n3 (empty)
//	  |-- "probe" ---------------------------->|
//	  |<- no cluster, Expect: 3 ---------------|
//	  |-- "probe", Founder: n1 --------------->|  bootstrapVote.grant
//	  |<- Pledged, from all of them -----------|
//	bootstrap: new cluster id, leads alone     |
//	  |<- "probe", then "join" ----------------|
//	  |-- added as a non-voter; cluster id --->|  setClusterID: Raft may connect
//	  |-- log entries, or a snapshot --------->|
//	  |<- "join", Applied: caught up ----------|
//	  |-- promoted to voter ------------------>|
//	markFormed, at 3 voters                    |
//	catchUp closes Ready                     catchUp closes Ready
//
// The same "join" call changes a member's address, and promotes or demotes it
// when its configuration has changed: see reconcileMember.
//
// # Leaving and returning
//
// Close sends "leave". The leader demotes the node if canSpareVoter allows it, and
// commits that it is stopped, which takes it out of the N of a 1/N share. When the
// node returns, "join" undoes both, and only then is it ready. So no node serves
// while the log calls it stopped, unless it has no leader; such a node counts
// every member in N (fsm.ExcludeStopped).
//
// The leader removes a member that stays silent (sweep), after committing that it
// is expired. Only an expired node may join again with its data.
//
// # A new leader
//
// A node that wins an election holds every committed entry, but may not have
// applied them all. If its ledger opened at once, it would hand out tokens that
// its predecessor's last checkpoints have already spent. So:
//
//	Raft elects this node
//	  -> updateLeadership      cancels the old leadership; Limiter.SetLeader
//	  -> establishLeadership   commits a Mark, and waits until it is applied here,
//	                           which means that all earlier entries are too
//	  -> openLedger            Limiter.Lead(term), with leaderMu held
//	  -> established is set    writes, reads and joins are served from here on
//
// Until the last step those calls get errNotLeader, and their callers retry.
//
// # A deposed leader
//
// A leader that is cut off goes on believing that it leads for up to about
// electionTimeout, or for longer if its process is paused. Nothing depends on it
// finding out in time.
//
// It cannot write or serve a read, because confirmLeadership first needs a
// majority of voters to report that they have seen no later term. If it is
// deposed just after that check, Raft does not let it commit by itself. If it is
// elected again, an entry that it made for the old term and appends in the new
// one is fenced.
//
// It cannot go on admitting requests, because the ledger needs a recent commit
// in order to decide. A committed checkpoint lets it answer the requests that
// waited for that commit, and gives it a lease that runs for 500 ms from when
// the checkpoint was started. To go on, the ledger must commit another through
// limiterCluster.CommitCheckpoint, which needs a majority in the ledger's own
// term. The lease is shorter than electionTimeout, and is enforced in
// quota/internal/ledger. When the node does learn that it was deposed,
// updateLeadership closes the ledger through Limiter.SetLeader.
//
// In a planned transfer, transferLeadership first has the ledger stop deciding
// and commit all that it holds (Limiter.Yield), so no spending is forgotten.
//
// # Other clusters
//
// A cluster may be a primary, whose policy its secondaries copy: see replication.go.
//
// # Locks and goroutines
//
// Node.membershipMu is locked before Node.leaderMu. Both matter only on the
// leader, and both are held while waiting for Raft and for peers. So nothing that
// the state machine calls may take them, which is why [Config.OnView] must not
// call the Node. Checkpoints take neither, since a transfer waits for one with
// leaderMu held. The other mutexes of this package each guard a few fields, and
// no lock is taken under them.
//
// [Open] lists the node's goroutines. All end when the node fails or is closed.
package cluster
