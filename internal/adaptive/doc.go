// Package adaptive finds how many requests a backend can take at once, from its latency. It has no clock or
// goroutine: the ledger passes in the time and what the nodes have seen.
//
// # Terms
//
//   - A sample is one request's time to the head of its response, or its failure.
//   - A window is enough samples to judge by, and a step is what the controller does when one ends.
//   - The baseline is the backend's latency without load.
//   - A probe halves the limit, window after window, until the latency stops falling.
//   - A plateau is a run of windows with the same latency.
//
// # The limit
//
// Once all of a backend's workers are busy, its latency grows in proportion to the requests in flight. So a step
// scales the limit by target/latency, where the target is 1.45 times the baseline. That leaves a short queue at the
// backend, which keeps it busy. Timeouts and 503s lower the limit whatever the latency.
//
// # The baseline
//
// A baseline that is an average of recent latencies drifts up under lasting overload, and the limit follows it.
// One that is the lowest latency ever seen strangles a backend that has become slower for good. Here the baseline
// falls with any lower latency, and rises only on evidence that fewer requests would not be faster:
//
//	the limit was halved, and the latency stayed the same     the backend has become slower
//	the limit is at its minimum                               nothing lower can be measured
//	a probe has ended                                         also lowers a baseline first measured under overload
//
// # Noise
//
// Latencies are averaged as logarithms, so a few slow requests do not count for much. A window lasts until its mean
// is precise, and every comparison allows for the error that is left. After a change of the limit, as many samples as
// there were requests in flight are skipped, since those were admitted under the old limit.
package adaptive
