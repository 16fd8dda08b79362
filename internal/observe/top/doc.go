// Package top finds the busiest callers of a cluster, in a fixed amount of memory.
//
// # Terms
//
//   - A dimension is what requests are grouped by: user, namespace, address or route.
//   - A table counts the busiest keys of one dimension. It is a Misra-Gries summary: see table.go.
//   - A slice holds a table for each dimension, for one stretch of time. It has ten cells of equal length,
//     in which each key's peak is kept.
//   - A [Summary] is one node's answer to a [Query], and a [Ranking] is the sum of the nodes' summaries.
//
// # The way of a request
//
//	Tracker.Observe -> a recent slice       10 s long, with cells of 1 s; they cover five minutes
//	                     | when its place in the ring is needed
//	                     v
//	                   an old slice         5 min long, with cells of 30 s; they cover the rest of the hour
//
//	Tracker.Answer, on every node -> Summary -> Rank, on the node that was asked -> Ranking
//
// # Invariants
//
// These hold for a table, and for any sum of tables, such as a Summary or a Ranking. The weight of a key that is
// not in the table is 0.
//
//   - For every key: its counted requests <= its true requests <= its weight + missed.
//   - The sum of the weights + missed * capacity/2 <= all requests.
//
// So a count is never too high, and is too low by at most 1/128 of all requests. A key with over 1% of them is
// among the 100 with the most weight.
//
// Peaks add up over the nodes cell by cell. That is exact for cells of one second. For a longer cell it is an upper
// bound, since two nodes may have had their peaks in different seconds.
//
// # Locks
//
// Tracker.mu guards the slices. A query holds it only to copy them.
package top
