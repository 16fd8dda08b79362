// Package e2e holds the tests that start real authd processes. TestMain builds
// the binary, and the tests use it as an operator would: through config files,
// signals, the CLI and HTTP.
//
// The shared helpers are in node_test.go (a process, a cluster) and
// traffic_test.go (clients, a backend).
//
// TestFaults, in the files fault_*_test.go, runs one cluster through rounds.
// Each round starts a load, injects one fault, undoes it, and then checks every
// recorded request against the manual's page "Guarantees". The flag
// -fault-duration makes it run random faults for longer, and -soak-duration
// enables TestSoak, which looks for leaks.
package e2e
