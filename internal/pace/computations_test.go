package pace

import (
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

// The computations here wait for a lock, as they do behind the garbage collector.
func TestNoRoundStartsWhileComputationsAreStuck(t *testing.T) {
	const handshakes = 1000
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	var collector sync.RWMutex
	collector.Lock()
	var asked, begun atomic.Int64
	var all sync.WaitGroup
	started := time.Now()
	for range handshakes {
		all.Go(func() {
			asked.Add(1)
			Wait(Handshake)
			BeginComputation()
			defer EndComputation()
			begun.Add(1)
			collector.RLock()
			defer collector.RUnlock()
		})
	}
	testutil.Eventually(t, "some go although none ends", func() bool { return asked.Load() == handshakes && begun.Load() > 8 })
	stuck := begun.Load()
	rounds := int64(time.Since(started)/maxComputationWait) + 1
	collector.Unlock()
	all.Wait()
	if allowed := 64 + 2*rounds; stuck > allowed {
		t.Errorf("%d handshakes began while none ended, want at most %d", stuck, allowed)
	}
}
