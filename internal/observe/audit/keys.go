package audit

import (
	"bytes"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/authd-proxy/authd/internal/atomicfile"
)

// format is the version of the audit directory: this file, the spools and their cursors.
const (
	format   = 1
	keysFile = "keys.json"
)

// keyring derives the log's keys from the cluster's secret, so that every node
// has the same ones. It remembers each chain key that it has used, because a
// node has no such secret before it joins, and a restore can bring another.
type keyring struct {
	// secret returns nil until the cluster has one.
	secret  func() []byte
	path    string
	current atomic.Pointer[keys]

	mu   sync.Mutex
	used []string
	// unsaved says that the file lacks a key in used.
	unsaved bool
}

// keys are two, so that whoever may ask for hashes cannot forge entries with them.
type keys struct{ secret, values, chain []byte }

type storedKeys struct {
	Format    int      `json:"format"`
	ChainKeys []string `json:"chain_keys"`
}

func openKeyring(dir string, secret func() []byte) (*keyring, error) {
	k := &keyring{secret: secret, path: filepath.Join(dir, keysFile)}
	k.current.Store(deriveKeys([]byte(rand.Text())))
	data, err := os.ReadFile(k.path)
	if errors.Is(err, fs.ErrNotExist) {
		return k, nil
	}
	var stored storedKeys
	if err == nil {
		err = json.Unmarshal(data, &stored)
	}
	if err != nil {
		return nil, fmt.Errorf("reading %s: %w", k.path, err)
	}
	if stored.Format != format {
		return nil, fmt.Errorf("%s has format %d and this release reads format %d; upgrade this node", k.path, stored.Format, format)
	}
	k.used = stored.ChainKeys
	return k, nil
}

func deriveKeys(secret []byte) *keys {
	return &keys{secret, hmacSHA256(secret, []byte("\x00audit values")), hmacSHA256(secret, []byte("\x00audit chain"))}
}

func hmacSHA256(key, text []byte) []byte {
	mac := hmac.New(sha256.New, key)
	mac.Write(text)
	return mac.Sum(nil)
}

func (k *keyring) keys() *keys {
	current := k.current.Load()
	if secret := k.secret(); secret != nil && !bytes.Equal(secret, current.secret) {
		current = deriveKeys(secret)
		k.current.Store(current)
	}
	return current
}

// hash returns what the log shows in place of a credential, or "" for none.
func (k *keyring) hash(text string) string {
	if text == "" {
		return ""
	}
	return "hmac-sha256:" + hex.EncodeToString(hmacSHA256(k.keys().values, []byte(text)))
}

// chainKey returns the key to seal entries with, once it is on disk.
func (k *keyring) chainKey() ([]byte, error) {
	key := k.keys().chain
	k.mu.Lock()
	defer k.mu.Unlock()
	if encoded := hex.EncodeToString(key); !slices.Contains(k.used, encoded) {
		k.used = append(k.used, encoded)
		k.unsaved = true
	}
	if k.unsaved {
		data, _ := json.Marshal(storedKeys{format, k.used}) // strings always marshal
		if err := atomicfile.Write(k.path, data); err != nil {
			return nil, err
		}
		k.unsaved = false
	}
	return key, nil
}

// chainKeys returns every key that this node has sealed with, or would now.
func (k *keyring) chainKeys() []string {
	k.mu.Lock()
	defer k.mu.Unlock()
	return append(slices.Clone(k.used), hex.EncodeToString(k.keys().chain))
}
