// Package sim tests the agents and ledgers of a whole cluster together, on a
// simulated network, log and clock, against the promises in the manual.
//
// A run depends only on its seed. To repeat one, or to try many more:
//
//	go test ./quota/internal/sim -run TestHealthy -seed 17
//	go test ./quota/internal/sim -seeds 5000
package sim
