package pace_test

import (
	"crypto/sha256"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/authd-proxy/authd/internal/pace"
	"github.com/authd-proxy/authd/internal/testutil"
)

// The measure is how much other work goes first, which does not depend on the machine's speed.
func TestMessageOvertakesWaitingWork(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	const clients, messages = 1000, 21
	var served atomic.Int64
	var stop atomic.Bool
	var load sync.WaitGroup
	defer load.Wait()
	defer stop.Store(true)
	request := make([]byte, 8<<10)
	for range clients {
		load.Go(func() {
			for !stop.Load() {
				pace.Wait(pace.Request)
				_ = sha256.Sum256(request)
				served.Add(1)
				runtime.Gosched()
			}
		})
	}
	testutil.Eventually(t, "every client has begun", func() bool { return served.Load() > 2*clients })

	reader, writer, err := os.Pipe()
	testutil.Must(t, err)
	defer func() { _ = writer.Close() }()
	arrived := make(chan int64)
	go func() {
		defer func() { _ = reader.Close() }()
		for {
			if _, err := reader.Read(make([]byte, 1)); err != nil {
				return
			}
			arrived <- served.Load()
		}
	}()
	var wentFirst int64
	for range messages {
		before := served.Load()
		_, err := writer.Write([]byte{0})
		testutil.Must(t, err)
		wentFirst += <-arrived - before
	}
	if mean := wentFirst / messages; mean > clients/4 {
		t.Errorf("%d requests went ahead of each message", mean)
	}
}
