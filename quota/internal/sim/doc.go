// Package sim tests the agents and ledgers of a whole cluster together, on a
// simulated network, log and clock, against the promises in the manual. Its page
// website/docs/operations/guarantees.md lists the checks.
//
// A trial loads a world and checks what came of it. A run depends only on its
// trial and its seed. To repeat one, or to try many more:
//
//	go test ./quota/internal/sim -run TestHealthy/exact -seed 17
//	make simulate
//
// make mutants shows that the checks can fail.
//
// # Files
//
// All of them end in _test.go.
//
//	The cluster    world, events, raft
//	What is done   clients (one request), load (when requests come), operator (writes and resets), backend
//	The checks     model (the ideal bucket), timeline (feeds it, and judges by it), promises (waits and slots)
//	The trials     mixed (ingredients in any combination), healthy, good_clients, silence, leaders, faults, clock,
//	               overrides, queues, lines (waiting for tokens), overload, periods
//	Running them   seeds, figures, script (the stories in testdata), fuzz
package sim
