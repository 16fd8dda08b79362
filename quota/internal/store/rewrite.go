package store

import (
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// version is one revision of a quota, in a list from the oldest that a chunk was written under to the
// table's own. A rewrite only adds to the list, so it takes no longer for millions of keys than for one.
// A chunk is converted when it is next changed or swept, and the versions that no chunk has are then garbage.
type version struct {
	rule *bucket.Rule
	// since is when rule replaced the one before. Followers convert their buckets as of the same time.
	since bucket.Time
	// next is set once. A snapshot reads it only in versions older than its own, where it was set already.
	next *version
}

// convert returns the state that a bucket written under v has under the later version to.
func (v *version) convert(key *quota.Key, state bucket.State, to *version) bucket.State {
	for ; v != to; v = v.next {
		state = v.rule.Shape(*key).Carry(state, v.next.rule.Shape(*key), v.next.since)
	}
	return state
}

// distance returns the number of rewrites from v to the later version to.
func (v *version) distance(to *version) (rewrites int) {
	for ; v != to; v = v.next {
		rewrites++
	}
	return rewrites
}

func (a *Account) rewrite(next *bucket.Rule, at bucket.Time) {
	a.Rule = next
	a.table.version.next = &version{rule: next, since: at}
	a.table.version = a.table.version.next
}
