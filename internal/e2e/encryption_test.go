package e2e

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

const (
	firstEncryptionKey  = "the first encryption key of these tests"
	secondEncryptionKey = "the second encryption key of these tests"

	storedJWTSecret = "a-jwt-secret-that-is-long-enough-for-hs256"
	storedPassword  = "a-backend-password"
)

var policyWithSecrets = fmt.Sprintf(`
audit "file" "local" { path = "../audit.log" }
auth "jwt" "corp" {
  algorithms = ["HS256"]
  secret     = %q
}
backend "private" { urls = ["http://user:%s@127.0.0.1:1"] }
`, storedJWTSecret, storedPassword)

// setEncryption writes the encryption block. An empty key is left out.
func (n *node) setEncryption(key string, previous ...string) {
	block := "encryption {\n"
	if key != "" {
		block += fmt.Sprintf("key = %q\n", key)
	}
	for _, old := range previous {
		block += fmt.Sprintf("previous_keys = [%q]\n", old)
	}
	n.writeConfig("encryption.hcl", block+"}")
}

func (n *node) dataFiles() map[string]string {
	files := map[string]string{}
	testutil.Must(n.t, filepath.WalkDir(n.dataDir(), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[strings.TrimPrefix(path, n.dataDir()+"/")] = fileText(path)
		}
		return err
	}))
	return files
}

// wantClearFiles checks how many files of the data directory hold a secret in clear.
func (n *node) wantClearFiles(want int) {
	n.t.Helper()
	var names []string
	for name, text := range n.dataFiles() {
		for _, secret := range []string{storedJWTSecret, storedPassword, `"chain_keys"`, `"salt"`} {
			if strings.Contains(text, secret) {
				names = append(names, name)
				break
			}
		}
	}
	if (want == 0 && len(names) > 0) || len(names) < want {
		n.t.Fatalf("%s has secrets in clear in %v; want %d such files", n.id, names, want)
	}
}

// saveBackup returns the path of a new backup, and whether a secret can be read in it.
func (n *node) saveBackup() (path string, inClear bool) {
	path = filepath.Join(n.t.TempDir(), "backup.snap")
	n.cli("operator", "raft", "snapshot", "save", path)
	unpacked, err := gzip.NewReader(strings.NewReader(fileText(path)))
	testutil.Must(n.t, err)
	data, err := io.ReadAll(unpacked)
	testutil.Must(n.t, err)
	return path, bytes.Contains(data, []byte(storedJWTSecret)) || bytes.Contains(data, []byte(storedPassword))
}

// signedAuditKeys returns the keys in a clear audit/keys.json.
func (n *node) signedAuditKeys() []string {
	var stored struct {
		Keys []string `json:"chain_keys"`
	}
	testutil.Must(n.t, json.Unmarshal([]byte(n.dataFiles()["audit/keys.json"]), &stored))
	return stored.Keys
}

func TestEncryptionNodeByNode(t *testing.T) {
	t.Parallel()
	all := startCluster(t, policyWithSecrets)
	writes := 0
	restartEach := func(wantClear int, key string, previous ...string) {
		for _, n := range all {
			n.stop()
			n.setEncryption(key, previous...)
			nodes{n}.start()
			writes++
			n.write(http.MethodPut, fmt.Sprint("users/u", writes), "{}")
			n.wantClearFiles(wantClear)
		}
	}
	for _, n := range all {
		n.write(http.MethodPut, "users/first", "{}")
		n.wantClearFiles(3)
	}
	auditKeys := all[0].signedAuditKeys()
	clearBackup, inClear := all[0].saveBackup()
	testutil.Equal(t, "a backup shows secrets without the block", inClear, true)

	restartEach(0, firstEncryptionKey)
	backup, inClear := all[0].saveBackup()
	testutil.Equal(t, "a backup shows secrets with the block", inClear, false)

	restartEach(0, secondEncryptionKey, firstEncryptionKey)
	all[1].cli("operator", "raft", "snapshot", "restore", backup)
	wantStatuses(t, []int{200, 404}, all[2].api(http.MethodGet, "sys/users/u3", ""), all[2].api(http.MethodGet, "sys/users/u4", ""))
	all[1].cli("operator", "raft", "snapshot", "restore", clearBackup)
	for _, n := range all {
		n.wantClearFiles(0)
	}

	restartEach(3, "", secondEncryptionKey)
	wantContains(t, strings.Join(all[0].signedAuditKeys(), " "), auditKeys...)
	output, code := all[0].run("operator", "raft", "snapshot", "restore", backup)
	testutil.Equal(t, "the exit code of a restore without the key", code, 2)
	wantContains(t, output, "the encryption key is wrong or missing", "nothing was changed")
	wantStatus(t, 200, all[0].api(http.MethodGet, "sys/users/u9", ""))
}

func TestEncryptedNodeNeedsItsKeyToStartButNotToRecover(t *testing.T) {
	t.Parallel()
	n := newNode(t, "solo")
	n.writeConfig("policy.hcl", policyWithSecrets)
	n.setEncryption(firstEncryptionKey)
	nodes{n}.start()
	n.write(http.MethodPut, "users/kept", "{}")
	n.stop()
	n.wantClearFiles(0)

	before := n.dataFiles()
	for block, want := range map[string]string{
		"": "the config has no encryption block",
		fmt.Sprintf("encryption { key = %q }", secondEncryptionKey):                          "the encryption key is wrong or missing",
		fmt.Sprintf("encryption {\nkey = \"\"\nprevious_keys = [%q]\n}", firstEncryptionKey): "needs 32 characters",
		"encryption {}": "give a key",
	} {
		n.writeConfig("encryption.hcl", block)
		output, code := n.run("server", "-config="+filepath.Join(n.dir, "config"))
		if code == 0 || !strings.Contains(output, want) || strings.Contains(output, "key of these tests") {
			t.Errorf("with %q, the node exited with %d:\n%s", block, code, output)
		}
		if !maps.Equal(n.dataFiles(), before) {
			t.Errorf("with %q, the data directory was changed", block)
		}
	}

	n.cli("operator", "raft", "recover", "-data-dir="+n.dataDir())
	n.setEncryption(firstEncryptionKey)
	nodes{n}.start()
	wantStatus(t, 200, n.api(http.MethodGet, "sys/users/kept", ""))
	n.wantClearFiles(0)
}

func TestMixedReleasesPostponeEncryption(t *testing.T) {
	needFirstRelease(t)
	t.Parallel()
	all := newCluster(t, 3, policyWithSecrets)
	for _, n := range all {
		n.program = *firstRelease
	}
	all.start()
	first := all[0]
	first.write(http.MethodPut, "users/kept", "{}")
	first.setEncryption(firstEncryptionKey)
	first.restartAs(*binary)
	wantContains(t, strings.Join(first.health().Warnings, "\n"), "still in clear")
	first.wantClearFiles(3)

	testutil.Must(t, os.Remove(filepath.Join(first.dir, "config", "encryption.hcl")))
	first.restartAs(*firstRelease)
	all.moveLeaderTo(first)

	for _, n := range all {
		n.setEncryption(firstEncryptionKey)
		n.restartAs(*binary)
	}
	for _, n := range all {
		n.awaitLog("encrypted the data directory")
		n.wantClearFiles(0)
		testutil.Eventually(t, "the warning ends", func() bool { return !strings.Contains(strings.Join(n.health().Warnings, "\n"), "still in clear") })
	}
	for _, n := range all {
		n.restartAs(*binary)
		wantStatus(t, 200, n.api(http.MethodGet, "sys/users/kept", ""))
	}
}
