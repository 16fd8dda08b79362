package top

import (
	"cmp"
	"context"
	"encoding/json"
	"maps"
	"slices"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
)

// Summary is one node's answer to a Query. It is sent as JSON.
type Summary struct {
	// Requests counts all requests in the window. With Query.Namespace, it counts only those of the visible keys.
	Requests uint64 `json:"requests"`
	// Missed is the most requests that a key may have made beyond its weight.
	Missed uint64 `json:"missed"`
	// Rows holds at most capacity keys.
	Rows []SummaryRow `json:"rows"`
}

// SummaryRow is what one node has counted for one key.
type SummaryRow struct {
	Name      string `json:"name"`
	Namespace string `json:"namespace"`
	Counts
	// Peaks holds the most requests in one second, for each cell of the query's timeline.
	Peaks []uint32 `json:"peaks"`
}

// Answer takes a Query and returns a Summary, both as JSON. It is the handler for Topic.
func (t *Tracker) Answer(ctx context.Context, request []byte) ([]byte, error) {
	var q Query
	if err := json.Unmarshal(request, &q); err != nil {
		return nil, err
	}
	if err := q.Validate(); err != nil {
		return nil, err
	}
	select {
	case t.querying <- struct{}{}:
		defer func() { <-t.querying }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	return json.Marshal(t.summarise(q, time.Now()))
}

func (t *Tracker) summarise(q Query, now time.Time) Summary {
	// own is the query on this node's clock, so that a node whose clock is wrong still reports the right requests.
	own := q
	if second := t.second(now.Sub(t.epoch)); max(second-q.Now, q.Now-second) > maxClockDifference {
		own.Now = second
	}
	tables := t.copyTables(slices.Index(dimensions[:], q.By), own.Since(), q.Window)
	summary, totals := sumTables(tables, q.Namespace)
	summary.Missed += keepHeaviest(totals)
	peaks := peaksOf(tables, totals, q.timeline(), q.Now-own.Now)
	for k, counts := range totals {
		summary.Rows = append(summary.Rows, SummaryRow{Name: k.text(), Namespace: k.namespace, Counts: counts, Peaks: peaks[k]})
	}
	return summary
}

// sumTables returns a Summary without rows, and the counts of each key that lies in namespace.
func sumTables(tables []tableCopy, namespace string) (Summary, map[key]Counts) {
	var summary Summary
	var visible uint64
	totals := map[key]Counts{}
	for i := range tables {
		t := &tables[i]
		summary.Requests += t.requests
		summary.Missed += t.missed
		for j := range t.used {
			if e := &t.entries[j]; policy.Within(e.namespace, namespace) {
				total := totals[e.key]
				total.add(e.Counts)
				totals[e.key] = total
				visible += e.Requests
			}
		}
	}
	if namespace != "" {
		summary.Requests = visible
	}
	return summary, totals
}

// keepHeaviest subtracts the same weight from every key, so that at most capacity have any left, and drops the
// others. It returns that weight.
func keepHeaviest(totals map[key]Counts) uint64 {
	if len(totals) <= capacity {
		return 0
	}
	heaviestFirst := slices.SortedFunc(maps.Values(totals), func(a, b Counts) int { return cmp.Compare(b.Weight, a.Weight) })
	subtracted := heaviestFirst[capacity].Weight
	for k, counts := range totals {
		if counts.Weight <= subtracted {
			delete(totals, k)
			continue
		}
		counts.Weight -= subtracted
		totals[k] = counts
	}
	return subtracted
}

// peaksOf returns the peaks of the wanted keys. shift is what turns this node's time into the timeline's.
func peaksOf(tables []tableCopy, wanted map[key]Counts, line timeline, shift int64) map[key][]uint32 {
	peaks := make(map[key][]uint32, len(wanted))
	for k := range wanted {
		peaks[k] = make([]uint32, line.cells())
	}
	for i := range tables {
		t := &tables[i]
		for j := range t.used {
			cells := peaks[t.entries[j].key]
			if cells == nil {
				continue
			}
			for n, peak := range t.entries[j].peaks {
				cell := line.cellOf(t.start + int64(n)*t.cellLength + shift)
				cells[cell] = max(cells[cell], peak)
			}
		}
	}
	return peaks
}
