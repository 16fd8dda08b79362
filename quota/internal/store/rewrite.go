package store

import (
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// version is one revision of a quota, in a list from the oldest that a chunk was written under to the
// table's own. A rewrite only adds to the list, so it takes no longer for millions of keys than for one.
// A chunk is converted when it is next changed or swept, and the versions that no chunk has are then garbage.
type version struct {
	// since is when this revision replaced the one before. Followers convert their buckets as of the same time.
	since bucket.Time
	// next is set once. A snapshot reads it only in versions older than its own, where it was set already.
	next *version
	// from and to are set with next. They are the rules just before and after that rewrite. A change of an
	// override brings its bucket's chunk up to date, so their overrides hold for every chunk of this version.
	from, to *bucket.Rule
}

// convert returns the state that a bucket written under v has under the later version to.
func (v *version) convert(key *quota.Key, state bucket.State, to *version) bucket.State {
	for ; v != to; v = v.next {
		state = v.from.Shape(*key).Carry(state, v.to.Shape(*key), v.next.since)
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

func (t *table) rewrite(from, to *bucket.Rule, at bucket.Time) {
	t.version.from = from
	t.version.to = to
	t.version.next = &version{since: at}
	t.version = t.version.next
}
