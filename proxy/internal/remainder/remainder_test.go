package remainder

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/quota"
)

// leader answers after a millisecond, unless it is down.
type leader struct {
	down  atomic.Bool
	calls atomic.Int64
}

func (l *leader) Remaining(ctx context.Context, _ *quota.Definition, _ quota.Key) (int64, bool, error) {
	l.calls.Add(1)
	if l.down.Load() {
		<-ctx.Done()
		return 0, false, ctx.Err()
	}
	time.Sleep(time.Millisecond)
	return 7, true, nil
}

func TestReadsAreSharedAndBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		source := &leader{}
		r := New(source, DefaultTimeout, hclog.NewNullLogger())
		readAtOnce := func(requests, buckets int) int64 {
			var all sync.WaitGroup
			var known atomic.Int64
			for i := range requests {
				all.Go(func() {
					if r.Read(t.Context(), &quota.Definition{ID: uint64(i % buckets)}, quota.Key{}).Remaining == 7 {
						known.Add(1)
					}
				})
			}
			all.Wait()
			return known.Load()
		}
		testutil.Equal(t, "the answers for two buckets", readAtOnce(100, 2), 100)
		testutil.Equal(t, "the calls", source.calls.Load(), 2)
		testutil.Equal(t, "the answers for too many buckets", readAtOnce(maxReads+5, maxReads+5), maxReads)
	})
}

func TestOnlyTheFirstReadWaitsForALostLeader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		source := &leader{}
		source.down.Store(true)
		r := New(source, DefaultTimeout, hclog.NewNullLogger())
		read := func(id int) Result { return r.Read(t.Context(), &quota.Definition{ID: uint64(id)}, quota.Key{}) }
		began := time.Now()
		for id := range 10 {
			testutil.Equal(t, "a read without a leader", read(id), Result{})
		}
		synctest.Wait()
		testutil.Equal(t, "the whole wait", time.Since(began), DefaultTimeout)
		testutil.Equal(t, "the calls", source.calls.Load(), 2)

		source.down.Store(false)
		for range 2 {
			time.Sleep(2 * DefaultTimeout)
			read(0)
		}
		testutil.Equal(t, "a read once the leader is back", read(0), Result{Known: true, InUse: true, Remaining: 7})
	})
}
