// Package policy defines the objects that the cluster replicates, the
// immutable State that holds them, and the View that the proxy serves from.
//
// # Terms
//
//	Object   one user, route, quota and so on: a struct that package schema reads and prints
//	Kind     a type of object; its row in kinds.go says how every other package treats it
//	Record   an object with the versions at which it was created and last changed
//	State    every record, at one version
//	Command  one atomic write, which is what a Raft log entry holds
//	Revision what one Command changed, with each object before and after; see history.go
//	Delta    what takes a secondary cluster from one State of its primary to another; see replication.go
//	View     a State with its quotas and lookup tables compiled
//
// # The way of a write
//
//	user's input -> Decode (Validate) -> Sealer.Seal -> Command -> Raft log
//	    -> State.Apply, on every node -> Compile -> View
//
// Validate runs on the node that takes the write, and checks one object alone.
// Checks that need other objects (references, unique keys, lease counts) run in
// Apply, so that two racing writes cannot both pass them.
//
// # Invariants
//
//   - Apply reads no clock and no randomness, and reports the same first error on
//     every node. Otherwise nodes would hold different states. Package pace only
//     decides when a large write pauses.
//   - A State, its records and its objects never change once Apply has returned,
//     so any goroutine may read them without a lock.
//   - A write and the Compile after it take time in proportion to what changed. The
//     indexes of a State and of a View are persistent maps, which share the rest.
//   - The zero value of a field means what releases without that field did.
package policy
