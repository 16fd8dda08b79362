// Package billing holds the values in which the accounts tell what each bucket key has used. The accounts
// themselves are in quota/internal/store, which the limiter, the API and the audit log cannot import.
package billing

import (
	"bytes"
	"cmp"
	"errors"
	"iter"
	"time"

	"github.com/authd-proxy/authd/quota"
)

// Period is one day, week or month, or all of time.
type Period struct {
	Kind quota.Period
	// Name is "2026-11-03", "2026-W45", "2026-11" or "total". It is empty for a quota that has no period.
	Name string
	// Start and End are in Unix nanoseconds. End is the Start of the next period.
	Start, End int64
}

// The words that stand for a period besides its name.
const (
	Current  = "current"
	Previous = "previous"
)

// Bounds returns when the period starts and ends, or zero times unless it is a day, a week or a month.
func (p Period) Bounds(zone *time.Location) (start, end time.Time) {
	if p.Kind == quota.Rolling || p.Kind == quota.Total {
		return time.Time{}, time.Time{}
	}
	zone = cmp.Or(zone, time.UTC)
	return time.Unix(0, p.Start).In(zone), time.Unix(0, p.End).In(zone)
}

// ErrPeriod is wrapped by the error for a period that cannot be read.
var ErrPeriod = errors.New("period")

// Row is what one bucket key has used in one period. Amounts are in the smallest unit of the quota's measure.
type Row struct {
	Key quota.Key
	// Name is the whole text that Key abbreviates, or empty if it abbreviates none or that is not known.
	Name        string
	Used, Limit int64
	// Reset and BlockedFor are zero in a closed period.
	Reset, BlockedFor time.Duration
}

// Statement is one period of one quota, as it was at one instant. Reading it needs no lock.
type Statement interface {
	Period() Period
	// Closed reports whether the period has ended.
	Closed() bool
	// Page returns the first limit rows whose keys sort after a key, or from the start if that is nil.
	// It may look at every key of the quota, and calls pause after about each millisecond of that work.
	Page(after *quota.Key, limit int, pause func()) Page
	// Row returns false if the key has used nothing, and is not blocked.
	Row(key quota.Key) (Row, bool)
}

// Page is some rows of a Statement.
type Page struct {
	// Rows is in the order of CompareKeys.
	Rows iter.Seq[Row]
	// More says that the statement has rows after these.
	More bool
	// Keys and Blocked count the whole statement.
	Keys, Blocked int
}

// CompareKeys is the order of a Statement, which is the same on every node. Keys of one kind are together,
// and short names are in alphabetical order.
func CompareKeys(a, b *quota.Key) int {
	if a[0] != b[0] {
		return cmp.Compare(a[0], b[0])
	}
	if order := bytes.Compare(a[2:], b[2:]); order != 0 {
		return order
	}
	return cmp.Compare(a[1], b[1])
}

// Alert says that a bucket key has reached one of its quota's thresholds.
type Alert struct {
	Quota  *quota.Definition
	Period Period
	// Threshold is the fraction of the limit.
	Threshold float64
	// Resumed says that an earlier leader raised the alert, and may have written it.
	Resumed bool
	Row
}

// KeyText returns a bucket key as reports show it: by its whole name, unless that is a credential.
func (r *Row) KeyText(d *quota.Definition) string {
	if r.Name == "" || d.SecretKeys {
		return r.Key.String()
	}
	return r.Name
}
