package audit

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/authd-proxy/authd/internal/observe/audit/audittest"
	"github.com/authd-proxy/authd/internal/testutil"
)

const anyHTTPDevice = "audit \"http\" \"siem\" {\n%s}"

func forEachFormat(t *testing.T, test func(*testing.T, *audittest.Collector)) {
	t.Parallel()
	for _, format := range audittest.Formats {
		t.Run(format, func(t *testing.T) {
			t.Parallel()
			test(t, audittest.NewCollector(t, format, "127.0.0.1:0"))
		})
	}
}

// wantComplete is wantIntact for a sink that may have repeats.
func (l *testLog) wantComplete(entries int, text string) {
	l.t.Helper()
	if v := l.verify(text); v.FaultCount > 0 || v.Entries != entries {
		l.t.Errorf("got %d entries and the faults %q, want %d entries", v.Entries, v.Faults, entries)
	}
}

func TestASinkThatRefusesEverythingIsDown(t *testing.T) {
	forEachFormat(t, func(t *testing.T, c *audittest.Collector) {
		l := openLog(t, t.TempDir(), anyHTTPDevice, c.HCL())
		l.emit(1)
		l.awaitShipped()
		c.SetMode(audittest.Refusing)
		l.emit(300)
		l.await("two attempts have failed", func(s DeviceStats) bool { return s.Failures >= 2 })
		if s := l.Stats()[0]; s.Rejected > 0 || s.Delivered > 1 || !strings.Contains(l.logged.String(), audittest.Reason) {
			t.Errorf("got %+v and the log:\n%s", s, l.logged.String())
		}
		if requests, attempts := c.Refusals(), int(l.Stats()[0].Failures)+1; requests > 6*attempts {
			t.Errorf("%d attempts took %d requests", attempts, requests)
		}
		c.SetMode(audittest.Up)
		l.awaitShipped()
		// Elasticsearch stores an entry once, so one that overtook others stays ahead of them.
		if v := l.verifyWith(func(v *Verifier) { v.Unordered = strings.Contains(c.HCL(), "elastic") }, c.String()); v.FaultCount > 0 || v.Entries != 301 {
			t.Errorf("got %d entries and the faults %q", v.Entries, v.Faults)
		}
	})
}

func TestARefusedEntryIsSetAsideAndCanBeSentAgain(t *testing.T) {
	forEachFormat(t, func(t *testing.T, c *audittest.Collector) {
		dir := t.TempDir()
		c.Refuse(`"path":"bad`)
		l := openLog(t, dir, anyHTTPDevice, c.HCL())
		// A bad entry comes first, in a run, and last.
		for _, path := range strings.Fields("bad 1 2 bad bad bad bad bad bad 3 4 5 bad") {
			l.Observe(failedLogin("/" + path))
		}
		l.awaitShipped()
		if v := l.verify(c.String()); v.Entries != 5 || v.FaultCount != 2 || l.Stats()[0].SetAside != 8 || l.Stats()[0].Delivered != 5 {
			t.Fatalf("got %d entries, the faults %q and %+v", v.Entries, v.Faults, l.Stats()[0])
		}

		l.Close()
		l = openLog(t, dir, anyHTTPDevice, c.HCL())
		resent, err := l.Resend(t.Context(), "siem")
		if err != nil || resent.Delivered != 0 || resent.Remaining != 8 || !strings.Contains(fmt.Sprint(resent.Cause), audittest.Reason) {
			t.Errorf("while they are still refused: %+v, %v", resent, err)
		}
		c.Refuse("")
		resent, err = l.Resend(t.Context(), "siem")
		if err != nil || resent != (Resent{Delivered: 8}) || l.Stats()[0].SetAside != 0 {
			t.Errorf("after the repair: %+v, %v", resent, err)
		}
		l.wantComplete(13+2, c.String())
	})
}

// The sink recovers at each request of an attempt in turn.
func TestARecoveryInTheMiddleOfAnAttemptSetsNothingAside(t *testing.T) {
	t.Parallel()
	for refusals := range int32(8) {
		t.Run(fmt.Sprint(refusals), func(t *testing.T) {
			t.Parallel()
			var requests atomic.Int32
			url, got := collector(t, func(http.ResponseWriter, string) int {
				if requests.Add(1) <= refusals {
					return http.StatusBadRequest
				}
				return http.StatusOK
			})
			l := openLog(t, t.TempDir(), httpDevice, url)
			l.emit(20)
			l.awaitShipped()
			l.wantComplete(20, got.String())
			testutil.Equal(t, "set aside", l.Stats()[0].Rejected, 0)
		})
	}
}

func TestASinkWithALimitOnSizeGetsEverything(t *testing.T) {
	t.Parallel()
	url, got := collector(t, func(_ http.ResponseWriter, batch string) int {
		if len(batch) > 5000 {
			return http.StatusRequestEntityTooLarge
		}
		return http.StatusOK
	})
	l := openLog(t, t.TempDir(), httpDevice, url)
	l.emit(200)
	l.awaitShipped()
	l.wantIntact(200, got.String())
}

func TestAFullSetAsideFileFollowsOnFull(t *testing.T) {
	t.Parallel()
	for _, onFull := range []string{"drop", "refuse"} {
		dir := t.TempDir()
		path := dir + "/siem.device/rejected.log"
		testutil.Must(t, os.Mkdir(dir+"/siem.device", 0o700))
		testutil.Must(t, os.WriteFile(path+".1", []byte("{}\n{}\n"), 0o600))
		testutil.Must(t, os.WriteFile(path, nil, 0o600))
		testutil.Must(t, os.Truncate(path, 8<<20))
		c := audittest.NewCollector(t, "ndjson", "127.0.0.1:0")
		c.Refuse(`"path":"1"`)
		l := openLog(t, dir, anyHTTPDevice, c.HCL()+fmt.Sprintf("on_full = %q\n", onFull))
		l.emit(2)
		if onFull == "drop" {
			l.await("the oldest are counted as lost", func(s DeviceStats) bool { return s.Dropped == 2 && s.Backlog == 0 })
			continue
		}
		l.await("delivery stops", func(s DeviceStats) bool { return strings.Contains(fmt.Sprint(s.Err), "rejected.log is full") })
		testutil.Equal(t, "the older file", read(t, path+".1"), "{}\n{}\n")
	}
}
