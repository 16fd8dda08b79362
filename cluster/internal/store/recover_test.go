package store

import (
	"encoding/json"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

// A file that root replaced would belong to root.
func TestRecoveryKeepsModesAndReplacesNoFile(t *testing.T) {
	dir := newUsedDir(t)
	paths, err := filepath.Glob(filepath.Join(dir, snapshotsDir, "*", snapshotMetaFile))
	testutil.Must(t, err)
	var meta snapshotMeta
	testutil.Must(t, json.Unmarshal([]byte(readFiles(t, dir)[paths[0]]), &meta))
	meta.Checksum = "" // as the first release writes it
	text, err := json.Marshal(meta)
	testutil.Must(t, err)
	overwrite(t, paths[0], text)
	testutil.Must(t, errors.Join(os.Chmod(dir, 0o777), os.Chmod(filepath.Join(dir, databaseFile), 0o660)))
	modes := readModes(t, dir)

	opts := options(t, dir, "n1")
	opts.ForRecovery = true
	s, err := Open(opts)
	testutil.Must(t, err)
	_, err = s.Recover("n1", "new")
	testutil.Must(t, errors.Join(err, s.Close()))
	if got := readModes(t, dir); !maps.Equal(got, modes) {
		t.Errorf("the modes are %v, want %v", got, modes)
	}
	testutil.Equal(t, snapshotMetaFile, readFiles(t, dir)[paths[0]], string(text))
}
