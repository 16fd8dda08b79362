package top

import (
	"cmp"
	"maps"
	"slices"
	"strings"
)

// DefaultRows is the fewest rows that are sure to hold every key with over 1% of the requests.
const DefaultRows = 100

// Ranking lists the busiest keys of several nodes together.
type Ranking struct {
	Requests uint64
	// MaxError is the most requests that any row may lack. It is 0 if all counts are exact.
	MaxError uint64
	// Rows has the key with the most requests first.
	Rows []Row
}

// Row is what the nodes together have counted for one key.
type Row struct {
	// Name is empty for anonymous callers, for the root namespace, and for requests without a route.
	Name string `json:"name"`
	// Namespace is the one that the user or the route lies in, or the namespace itself. It is empty for an address.
	Namespace string `json:"namespace"`
	Requests  uint64 `json:"requests"`
	Refused   uint64 `json:"refused"`
	Bytes     uint64 `json:"bytes"`
	// Peak is the most requests in one second.
	Peak uint64 `json:"peak"`
	// MaxError is the most requests that were made and are not counted in this row.
	MaxError uint64 `json:"max_error"`
}

// Rank adds up the nodes' answers to one Query, and keeps at most limit rows.
func Rank(summaries []Summary, limit int) Ranking {
	ranking := Ranking{Rows: []Row{}}
	for _, summary := range summaries {
		ranking.Requests += summary.Requests
		ranking.MaxError += summary.Missed
	}
	// Rows are chosen by weight, because the promise about keys with over 1% holds only for that order.
	totals := slices.SortedFunc(maps.Values(sumRows(summaries)), func(a, b *SummaryRow) int {
		return cmp.Or(cmp.Compare(b.Weight, a.Weight), compareRows(a, b))
	})
	totals = totals[:min(len(totals), max(limit, DefaultRows))]
	slices.SortFunc(totals, compareRows)
	for _, total := range totals[:min(len(totals), limit)] {
		row := Row{Name: total.Name, Namespace: total.Namespace, Requests: total.Requests, Refused: total.Refused, Bytes: total.Bytes}
		row.MaxError = total.Weight + ranking.MaxError - total.Requests
		for _, peak := range total.Peaks {
			row.Peak = max(row.Peak, uint64(peak))
		}
		ranking.Rows = append(ranking.Rows, row)
	}
	return ranking
}

func compareRows(a, b *SummaryRow) int {
	return cmp.Or(cmp.Compare(b.Requests, a.Requests), strings.Compare(a.Name, b.Name), strings.Compare(a.Namespace, b.Namespace))
}

func sumRows(summaries []Summary) map[key]*SummaryRow {
	totals := map[key]*SummaryRow{}
	for _, summary := range summaries {
		for _, row := range summary.Rows {
			k := key{name: row.Name, namespace: row.Namespace}
			total := totals[k]
			if total == nil {
				total = &SummaryRow{Name: row.Name, Namespace: row.Namespace, Peaks: make([]uint32, len(row.Peaks))}
				totals[k] = total
			}
			total.add(row.Counts)
			for i := range min(len(row.Peaks), len(total.Peaks)) {
				total.Peaks[i] += row.Peaks[i]
			}
		}
	}
	return totals
}
