package atomicfile

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

// wantOnlyFile checks that path holds content, and that no temporary file is left beside it.
func wantOnlyFile(t *testing.T, path, content string) {
	t.Helper()
	data, err := os.ReadFile(path)
	testutil.Must(t, err)
	entries, err := os.ReadDir(filepath.Dir(path))
	testutil.Must(t, err)
	if string(data) != content || len(entries) != 1 {
		t.Errorf("the file holds %q and its directory %v, want %q and one file", data, entries, content)
	}
}

func TestWriteMakesAReadableFilePrivate(t *testing.T) {
	path := filepath.Join(t.TempDir(), "keys.json")
	testutil.Must(t, os.WriteFile(path, []byte("old"), 0o644))
	testutil.Must(t, Write(path, []byte("new")))
	wantOnlyFile(t, path, "new")
	info, err := os.Stat(path)
	testutil.Must(t, err)
	if info.Mode() != 0o600 {
		t.Errorf("the mode is %v, want 0600", info.Mode())
	}
}

func TestFailedReplaceKeepsTheOldFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "backup.snap")
	testutil.Must(t, Write(path, []byte("old")))
	err := Replace(path, 0o600, func(w io.Writer) error {
		_, err := io.WriteString(w, "half")
		return errors.Join(err, io.ErrUnexpectedEOF)
	})
	if !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("Replace returned %v, want the error of fill", err)
	}
	wantOnlyFile(t, path, "old")
}
