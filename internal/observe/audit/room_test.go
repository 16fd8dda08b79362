package audit

import (
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/authd-proxy/authd/internal/diskspace"
	"github.com/authd-proxy/authd/internal/testutil"
)

// openOnSmallVolume returns a log on a volume of 20 MiB, whose free space the test sets.
func openOnSmallVolume(t *testing.T, onFull string) (l *testLog, free *atomic.Uint64, path string) {
	path = filepath.Join(t.TempDir(), "audit.log")
	free = new(atomic.Uint64)
	free.Store(11 << 20)
	l = openLog(t, t.TempDir(), "")
	l.measureVolume = func(string) (diskspace.Volume, error) {
		return diskspace.Volume{Size: 20 << 20, Free: free.Load()}, nil
	}
	l.reload("audit \"file\" \"local\" {\npath = %q\non_full = %q\n}", path, onFull)
	return l, free, path
}

func TestSpoolDropsAtTheFloorOfFreeSpace(t *testing.T) {
	t.Parallel()
	l, free, path := openOnSmallVolume(t, "drop")
	write := func() {
		testutil.Must(t, l.Begin(&AdminCall{Request: httptest.NewRequest(http.MethodPut, "/", nil), Writes: true}))
	}
	l.emit(1)
	l.awaitShipped()

	free.Store(10 << 20)
	l.await("the spool is full", func(s DeviceStats) bool { return s.Full })
	l.emit(5)
	write()
	if s := l.Stats()[0]; s.Dropped != 5 || s.Written != 3 {
		t.Errorf("at the floor, %d entries were dropped and %d written; want the requests dropped, and their gap and the admin write stored", s.Dropped, s.Written)
	}

	free.Store(8 << 20)
	l.await("admin writes are dropped too", func(s DeviceStats) bool {
		write()
		return s.Dropped > 5
	})

	free.Store(11 << 20)
	l.await("the spool has room", func(s DeviceStats) bool { return !s.Full })
	l.emit(1)
	l.awaitShipped()
	if !strings.Contains(read(t, path), `"dropped":5`) {
		t.Error("no gap entry reports the dropped requests")
	}
}

func TestSpoolRefusesAtTheFloorOfFreeSpace(t *testing.T) {
	t.Parallel()
	l, free, _ := openOnSmallVolume(t, "refuse")
	testutil.Equal(t, "the refusing device", l.Refusing(), "")
	free.Store(10 << 20)
	testutil.Eventually(t, "requests are refused", func() bool { return l.Refusing() == "local" })
	free.Store(11 << 20)
	testutil.Eventually(t, "requests pass again", func() bool { return l.Refusing() == "" })
}
