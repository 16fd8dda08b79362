package store

import (
	"bytes"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/internal/encryption"
	"github.com/authd-proxy/authd/internal/testutil"
)

const (
	keyA = "the first key, which is long enough"
	keyB = "the second key, which is long enough"
)

func secretFile(dir string) string { return filepath.Join(dir, "keys.json") }

func keyOptions(t *testing.T, dir, key string, previous ...string) Options {
	keys, err := encryption.NewKeyring(key, previous, []string{secretFile(dir)})
	testutil.Must(t, err)
	opts := options(t, dir, "n1")
	opts.Keys = keys
	return opts
}

func openWithKeys(t *testing.T, dir, key string, previous ...string) *Store {
	t.Helper()
	s, err := Open(keyOptions(t, dir, key, previous...))
	testutil.Must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

// newSecretDir returns a closed directory of an upgraded cluster, and its dump.
func newSecretDir(t *testing.T, key string) (dir, contents string) {
	dir = t.TempDir()
	s := openWithKeys(t, dir, key)
	fill(t, s)
	storeSnapshot(t, s.Snapshots, 31, bytes.Repeat([]byte("the secret state"), 3*4096))
	testutil.Must(t, errors.Join(s.AllowEncryption(), s.options.Keys.WriteFile(secretFile(dir), []byte("the secret file"))))
	contents = dump(t, s)
	testutil.Must(t, s.Close())
	return dir, contents
}

// holding counts the files that hold any of texts.
func holding(t *testing.T, dir string, texts ...string) (count int) {
	for _, data := range readFiles(t, dir) {
		for _, text := range texts {
			if strings.Contains(data, text) {
				count++
				break
			}
		}
	}
	return count
}

func wantSecrets(t *testing.T, s *Store, want string, inClear bool) {
	t.Helper()
	if dump(t, s) != want {
		t.Error("the data has changed")
	}
	if text, err := s.options.Keys.ReadFile(secretFile(s.options.Dir)); string(text) != "the secret file" {
		t.Errorf("the file holds %q, %v", text, err)
	}
	wantFiles := 0
	wantFormat := encryptedFormat
	if inClear {
		wantFiles = 3
		wantFormat = clearFormat
	}
	if got := holding(t, s.options.Dir, "command-", "the secret"); got != wantFiles {
		t.Errorf("%d files hold secrets in clear, want %d", got, wantFiles)
	}
	if meta, err := readMetadata(s.options.Dir); meta.Format != wantFormat {
		t.Errorf("got format %d, %v; want %d", meta.Format, err, wantFormat)
	}
}

func TestEncryptionIsTurnedOnRotatedAndTurnedOff(t *testing.T) {
	dir, want := newSecretDir(t, "")
	for _, leftover := range []string{".keys.json12345", "raft.db.tmp"} {
		testutil.Must(t, os.WriteFile(filepath.Join(dir, leftover), []byte("the secret that a crash left"), 0o600))
	}
	s := openWithKeys(t, dir, keyA)
	wantSecrets(t, s, want, false)
	oldPrefix := string(s.options.Keys.Current().Encrypt(nil, nil)[:13])
	testutil.Must(t, s.Close())

	for _, previous := range [][]string{{keyA}, nil} {
		s = openWithKeys(t, dir, keyB, previous...)
		wantSecrets(t, s, want, false)
		if count := holding(t, dir, oldPrefix); count > 0 {
			t.Errorf("%d files hold data under the old key", count)
		}
		testutil.Must(t, s.Close())
	}
	for _, previous := range [][]string{{keyB}, nil} {
		s = openWithKeys(t, dir, "", previous...)
		wantSecrets(t, s, want, true)
		testutil.Must(t, s.Close())
	}
}

func TestWrongOrMissingKeyChangesNothing(t *testing.T) {
	dir, _ := newSecretDir(t, keyA)
	before := readFiles(t, dir)
	for key, want := range map[string]string{"": "the config has no encryption block", keyB: "neither encryption.key nor in encryption.previous_keys"} {
		_, err := Open(keyOptions(t, dir, key))
		if !errors.Is(err, encryption.ErrNoKey) || errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
		if !maps.Equal(readFiles(t, dir), before) {
			t.Error("the data directory was changed")
		}
	}
}

func TestRotationThatACrashCutShortIsFinished(t *testing.T) {
	for _, behind := range []string{snapshotsDir, "keys.json"} {
		dir, want := newSecretDir(t, keyA)
		old := t.TempDir()
		testutil.Must(t, os.CopyFS(old, os.DirFS(dir)))
		testutil.Must(t, openWithKeys(t, dir, keyB, keyA).Close())
		testutil.Must(t, errors.Join(os.RemoveAll(filepath.Join(dir, behind)), os.Rename(filepath.Join(old, behind), filepath.Join(dir, behind))))

		if _, err := Open(keyOptions(t, dir, keyB)); !errors.Is(err, encryption.ErrNoKey) {
			t.Errorf("with %s under the old key, got %v", behind, err)
		}
		testutil.Must(t, openWithKeys(t, dir, keyB, keyA).Close())
		wantSecrets(t, openWithKeys(t, dir, keyB), want, false)
	}
}

func TestMemberStaysInClearUntilEncryptionIsAllowed(t *testing.T) {
	dir := t.TempDir()
	s := mustOpen(t, dir)
	fill(t, s)
	want := dump(t, s)
	testutil.Must(t, s.Close())

	s = openWithKeys(t, dir, keyA)
	testutil.Must(t, s.options.Keys.WriteFile(secretFile(dir), []byte("the secret file")))
	wantSecrets(t, s, want, true)

	sink, err := s.Snapshots.Create(raft.SnapshotVersionMax, 40, 2, voters("n1"), 1, nil)
	testutil.Must(t, err)
	if err := s.AllowEncryption(); !errors.Is(err, ErrBusy) {
		t.Errorf("with a snapshot being written in clear, got %v", err)
	}
	testutil.Must(t, errors.Join(sink.Cancel(), s.AllowEncryption()))
	wantSecrets(t, s, want, false)
	_ = wantRefused(t, dir, "n1", "another process is using it")

	testutil.Must(t, s.Logs.StoreLog(command(86)))
	want = dump(t, s)
	testutil.Must(t, s.Close())
	wantSecrets(t, openWithKeys(t, dir, keyA), want, false)
}

func TestRecoverNeedsNoKey(t *testing.T) {
	dir, _ := newSecretDir(t, keyA)
	opts := options(t, dir, "n1")
	opts.ForRecovery = true
	s, err := Open(opts)
	testutil.Must(t, err)
	_, err = s.Recover("n1", "new")
	testutil.Must(t, errors.Join(err, s.Close()))

	s = openWithKeys(t, dir, keyA)
	wantClusterAndTerm(t, s, "new", 3)
	wantCommands(t, s, 60)
	if holding(t, dir, "command-", "the secret") > 0 {
		t.Error("recovery left secrets in clear")
	}
}

func TestKeepEncryptionRefusesARewrite(t *testing.T) {
	for _, c := range []struct{ stored, wanted string }{{"", keyA}, {keyA, keyB}, {keyA, ""}} {
		dir, _ := newSecretDir(t, c.stored)
		files := readFiles(t, dir)
		opts := keyOptions(t, dir, c.wanted, c.stored)
		opts.KeepEncryption = true
		if _, err := Open(opts); !errors.Is(err, encryption.ErrNeedsRestart) || !maps.Equal(readFiles(t, dir), files) {
			t.Errorf("from %q to %q: got %v, want a refusal that changes nothing", c.stored, c.wanted, err)
		}
	}
}
