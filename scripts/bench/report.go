//go:build linux

package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
)

// report holds the rows that have a target, and notes with the figures behind them. Tabs separate the columns.
type report struct{ rows, notes []string }

func (r *report) atLeast(work string, figures []float64, must, aim float64) {
	r.row(work, figures, ">=", must, aim, func(goal float64) bool { return median(figures) >= goal })
}

func (r *report) atMost(work string, figures []float64, must, aim float64) {
	r.row(work, figures, "<=", must, aim, func(goal float64) bool { return median(figures) <= goal })
}

func (r *report) row(work string, figures []float64, sign string, must, aim float64, reaches func(float64) bool) {
	verdict := "MISSED"
	if reaches(aim) {
		verdict = "aim met"
	} else if reaches(must) {
		verdict = "must met"
	}
	r.rows = append(r.rows, fmt.Sprintf("%s\t%.2f\t%.2f to %.2f\t%s %g\t%g\t%s",
		work, median(figures), slices.Min(figures), slices.Max(figures), sign, must, aim, verdict))
}

func (r *report) note(format string, args ...any) {
	r.notes = append(r.notes, fmt.Sprintf(format, args...))
}

func (r *report) print(w io.Writer) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	lines := slices.Concat(r.notes, []string{"", "Work\tMedian\tRange\tMust\tAim\t"}, r.rows)
	if _, err := fmt.Fprintln(table, strings.Join(lines, "\n")); err != nil {
		return err
	}
	return table.Flush()
}

func median(figures []float64) float64 {
	sorted := slices.Sorted(slices.Values(figures))
	return (sorted[len(sorted)/2] + sorted[(len(sorted)-1)/2]) / 2
}

func byMedian(a, b []float64) int { return cmp.Compare(median(a), median(b)) }

// ratios divides each round's figure in of by the same round's figure in to.
func ratios(of, to []float64) (paired []float64) {
	for i := range of {
		paired = append(paired, of[i]/to[i])
	}
	return paired
}
