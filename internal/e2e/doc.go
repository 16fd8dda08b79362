// Package e2e holds the tests that start real authd processes. TestMain builds
// the binary, and the tests use it as an operator would: through config files,
// signals, the CLI and HTTP.
//
// The shared helpers are in node_test.go (a process, a cluster) and
// traffic_test.go (clients, a backend).
//
// The files fault_*_test.go run schedules of faults. A seed draws a schedule
// (fault_test.go), which takes a cluster of its own through a few rounds. Each
// round starts a load, perhaps sets a lasting condition such as slow disks, injects
// one fault, undoes both, and then checks every recorded request against the
// manual's page "Guarantees". TestFaults is one short schedule.
//
// The files mixed_*_test.go run the first release beside this one, and
// sample_test.go opens what it stored. The flag -soak-duration enables TestSoak,
// which looks for leaks.
package e2e
