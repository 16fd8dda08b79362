package audit

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/testutil"
)

func TestACallerWithManyRolesCostsNoEntry(t *testing.T) {
	path := filepath.Join(t.TempDir(), "audit.log")
	l := openLog(t, t.TempDir(), `audit "file" "f" { path = %q }`, path)
	record := failedLogin("/roles")
	record.Caller = traffic.NewCaller("corp", "bob")
	record.Caller.Roles = slices.Repeat([]string{strings.Repeat("<", 256)}, 5000)
	l.Observe(record)
	l.emit(1)
	l.await("both entries are delivered", func(s DeviceStats) bool { return s.Delivered == 2 })
}

func FuzzADamagedSpoolShipsWhatFollows(f *testing.F) {
	c := newChain()
	sound := c.append(nil, []byte(`{"time":"x"}`), nil)
	f.Add(sound, "0")
	f.Add(append(slices.Clone(sound), sound[:20]...), "7")
	f.Add([]byte("\n\x00\n"), "-1")
	f.Fuzz(func(t *testing.T, segment []byte, cursor string) {
		dir := t.TempDir()
		testutil.Must(t, os.WriteFile((&spool{dir: dir}).segmentPath(0), segment, 0o600))
		testutil.Must(t, os.WriteFile(filepath.Join(dir, cursorFile), []byte(cursor), 0o600))
		s, found, err := openSpool(dir)
		testutil.Must(t, err)
		defer s.close()
		line := found.last.append(nil, []byte(`{"time":"new"}`), nil)
		testutil.Must(t, s.append(line, found.last, maxBatchBytes))
		shipped, err := s.read(int64(len(segment) + len(line)))
		if len(segment) < maxBatchBytes && (err != nil || !bytes.HasSuffix(shipped, line)) {
			t.Errorf("shipped %q, %v", shipped, err)
		}
	})
}
