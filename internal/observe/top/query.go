package top

import (
	"fmt"
	"slices"
	"time"
)

// Topic is the name under which nodes ask each other for a Summary.
const Topic = "top"

// maxClockDifference is how many seconds a node's clock may seem to differ from the asking node's, and still be taken
// for the same. It allows for the time that a query takes to arrive.
const maxClockDifference = 2

// Query asks a node for a Summary. It is sent as JSON.
type Query struct {
	By     Dimension     `json:"by"`
	Window time.Duration `json:"window"`
	// Namespace, unless empty, hides the keys that lie outside it. Addresses lie in no namespace.
	Namespace string `json:"namespace"`
	// Now is the asking node's Unix time, so that all nodes answer about the same seconds.
	Now int64 `json:"now"`
}

// Validate returns an error that starts with the name of the wrong field.
func (q Query) Validate() error {
	switch {
	case !slices.Contains(dimensions[:], q.By):
		return fmt.Errorf("by: %.80q is not one of user, namespace, address, route", q.By)
	case q.Window != time.Minute && q.Window != recentSpan*time.Second && q.Window != oldSpan*time.Second:
		return fmt.Errorf("window: must be 1m, 5m or 1h, not %v", q.Window)
	}
	return nil
}

// Since returns the Unix time at which the window begins. That is the start of a slice, so the window is up to one
// slice longer than asked.
func (q Query) Since() int64 {
	length := int64(q.Window / time.Second)
	if length > recentSpan {
		return roundDown(q.Now-length, oldSlice)
	}
	return roundDown(q.Now-length, recentSlice)
}

// timeline numbers the cells of a query's window in the same way on every node: first the old ones, then one for
// each second.
type timeline struct {
	since, recentSince, until int64
}

func (q Query) timeline() timeline {
	since := q.Since()
	return timeline{since: since, recentSince: max(since, roundDown(q.Now-recentSpan, recentSlice)), until: q.Now + maxClockDifference}
}

func (l timeline) cells() int { return l.cellOf(l.until) + 1 }

// cellOf gives a second outside the window the nearest cell.
func (l timeline) cellOf(second int64) int {
	second = min(max(second, l.since), l.until)
	if second < l.recentSince {
		return int((second - l.since) / oldCell)
	}
	oldCells := (l.recentSince - l.since + oldCell - 1) / oldCell
	return int(oldCells + second - l.recentSince)
}
