package audit

import (
	"bytes"
	"compress/gzip"
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/text/encoding/unicode"

	"github.com/authd-proxy/authd/internal/encryption"
	"github.com/authd-proxy/authd/internal/testutil"
)

// spoolOf50 leaves 50 entries in at least two segments, of which the first delivered entries have reached the sink.
func spoolOf50(t *testing.T, delivered int) (dir, sent string, segments []string) {
	dir = t.TempDir()
	url, got, status := switchable(t)
	status.Store(http.StatusOK)
	l := openLog(t, dir, "audit \"http\" \"siem\" {\nurl = %q\nspool_size = \"32KiB\"\n}", url)
	l.emit(delivered)
	l.awaitShipped()
	status.Store(http.StatusServiceUnavailable)
	for _, total := range []int{25, 50} {
		l.emit(max(0, total-l.sent))
		l.await("the entries are written", func(s DeviceStats) bool { return int(s.Written) == l.sent })
	}
	l.Close()
	segments, _ = filepath.Glob(dir + "/siem.device/*.spool")
	return dir, got.String(), segments
}

func TestEveryLossFromTheSpoolIsReported(t *testing.T) {
	t.Parallel()
	halve := func(path string) error { return os.Truncate(path, fileSize(path)/2) }
	rewrite := func(path string, change func(lines []string) []string) error {
		data, _ := os.ReadFile(path)
		return os.WriteFile(path, []byte(strings.Join(change(slices.Collect(strings.Lines(string(data)))), "")), 0o600)
	}
	for name, damage := range map[string]func(first, last string) error{
		"the last segment is cut in half":  func(_, last string) error { return halve(last) },
		"the last segment loses a line":    func(_, last string) error { return rewrite(last, func(l []string) []string { return l[:len(l)-1] }) },
		"the last segment is emptied":      func(_, last string) error { return os.Truncate(last, 0) },
		"the first segment is cut in half": func(first, _ string) error { return halve(first) },
		"the first segment is deleted":     func(first, _ string) error { return os.Remove(first) },
		"all are deleted": func(first, _ string) (err error) {
			all, _ := filepath.Glob(filepath.Dir(first) + "/*.spool")
			for _, path := range all {
				err = errors.Join(err, os.Remove(path))
			}
			return err
		},
		"a line is zeroed": func(first, _ string) error {
			return rewrite(first, func(l []string) []string {
				l[9] = strings.Repeat("\x00", len(l[9]))
				return l
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir, before, segments := spoolOf50(t, 5)
			testutil.Must(t, damage(segments[0], segments[len(segments)-1]))
			url, got := collector(t, func(http.ResponseWriter, string) int { return http.StatusOK })
			l := openLog(t, dir, httpDevice, url)
			l.Observe(failedLogin("/after"))
			testutil.Eventually(t, "a new entry arrives", func() bool { return strings.Contains(got.String(), `"after"`) })
			l.awaitShipped()

			text := before + got.String()
			lost := 51 - strings.Count(text, "auth_failure")
			v := l.verify(text)
			if lost == 0 || int(l.Stats()[0].Dropped) != lost || !strings.Contains(l.logged.String(), "audit entries lost") {
				t.Errorf("%d were lost, %d were counted, and the log says:\n%s", lost, l.Stats()[0].Dropped, l.logged.String())
			}
			if v.Repeats > 0 || v.FaultCount != 1 || !strings.Contains(v.Faults[0], "missing") {
				t.Errorf("%d ids were used again, and the faults are %q", v.Repeats, v.Faults)
			}
		})
	}
}

func TestDamageToDeliveredEntriesIsNoLoss(t *testing.T) {
	t.Parallel()
	dir, before, segments := spoolOf50(t, 50)
	last := segments[len(segments)-1]
	testutil.Must(t, os.Truncate(last, fileSize(last)/2))
	url, got := collector(t, func(http.ResponseWriter, string) int { return http.StatusOK })
	openLog(t, dir, httpDevice, url).Close()
	l := openLog(t, dir, httpDevice, url)
	l.emit(1)
	l.awaitShipped()
	l.wantIntact(51, before, got.String())
	testutil.Equal(t, "lost", l.Stats()[0].Dropped, 0)
}

func TestACutSpoolOfRelease01StartsANewChain(t *testing.T) {
	t.Parallel()
	dir, before, segments := spoolOf50(t, 0)
	last := segments[len(segments)-1]
	testutil.Must(t, os.Truncate(last, fileSize(last)-10))
	testutil.Must(t, os.Remove(dir+"/siem.device/"+headFile))
	testutil.Must(t, os.Remove(dir+"/siem.device/"+shippedFile))
	url, got := collector(t, func(http.ResponseWriter, string) int { return http.StatusOK })
	l := openLog(t, dir, httpDevice, url)
	l.awaitShipped()
	if v := l.verify(before, got.String()); len(v.LastIDs()) != 2 || v.Dropped != 1 || l.Stats()[0].Dropped != 1 {
		t.Errorf("the chains end at %v, with %d dropped", v.LastIDs(), v.Dropped)
	}
}

func TestASegmentDeletedUnderARunningNodeLosesOnlyItself(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	url, got, status := switchable(t)
	l := openLog(t, dir, httpDevice, url)
	l.emit(3)
	l.await("the entries are written", func(s DeviceStats) bool { return s.Written == 3 })
	testutil.Must(t, os.Remove(l.active.Load().all[0].spool.segmentPath(0)))
	testutil.Eventually(t, "the damage is found", func() bool { return strings.Contains(l.logged.String(), "spool is damaged") })
	status.Store(http.StatusOK)
	l.emit(2)
	testutil.Eventually(t, "the later ones arrive", func() bool { return strings.Count(got.String(), "\n") == 3 })
	testutil.Equal(t, "lost", l.Stats()[0].Dropped, 3)
	if paths := pathsIn(t, got.String()); strings.Replace(strings.ReplaceAll(paths, " ", ""), "gap", "", 1) != "45" {
		t.Errorf("the sink has %s", paths)
	}
}

func TestADeletedLogFileIsMadeAgain(t *testing.T) {
	t.Parallel()
	path := t.TempDir() + "/audit.log"
	l := openLog(t, t.TempDir(), fileDevice, path)
	l.emit(1)
	l.awaitShipped()
	testutil.Must(t, os.Remove(path))
	l.emit(1)
	l.awaitShipped()
	testutil.Equal(t, "the file", pathsIn(t, read(t, path)), "continuation 2")
}

func TestADamagedKeysFileNamesTheRemedy(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	path := t.TempDir() + "/audit.log"
	l := openLog(t, dir, fileDevice, path)
	l.emit(1)
	l.Close()
	for _, text := range []string{"", "\n", "{}", "null", `{"format":1,"chain_k`, "\x00\x00", `{"format":1,"chain_keys":["z"]}`} {
		testutil.Must(t, os.WriteFile(KeysPath(dir), []byte(text), 0o600))
		if err := New("n1", nil).Open(dir, new(encryption.Keyring), nil); err == nil || !strings.Contains(err.Error(), "delete it") {
			t.Errorf("%q gave %v", text, err)
		}
	}
	testutil.Must(t, os.Remove(KeysPath(dir)))
	l = openLog(t, dir, fileDevice, path)
	l.emit(1)
	l.awaitShipped()
	l.wantIntact(2, read(t, path))
}

func TestVerifyReadsALogAsItWasStored(t *testing.T) {
	t.Parallel()
	path := t.TempDir() + "/audit.log"
	l := openLog(t, t.TempDir(), fileDevice, path)
	l.emit(5)
	l.awaitShipped()
	text := read(t, path)
	var gzipped bytes.Buffer
	packer := gzip.NewWriter(&gzipped)
	_, _ = packer.Write([]byte(text))
	testutil.Must(t, packer.Close())
	encoder, err := zstd.NewWriter(nil)
	testutil.Must(t, err)
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	testutil.Must(t, err)
	for _, stored := range []string{gzipped.String(), string(encoder.EncodeAll([]byte(text), nil)), wide, "\ufeff" + text} {
		l.wantIntact(5, stored)
	}
	for stored, want := range map[string]string{gzipped.String()[:gzipped.Len()-4]: "unexpected EOF", "\xfd7zXZ\x00": "xzcat"} {
		if err := l.verify().Read("log", strings.NewReader(stored)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
