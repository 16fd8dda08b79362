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
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/authd-proxy/authd/internal/encryption"
)

// format is the version of the audit directory: this file, the spools and their cursors.
const (
	format   = 1
	keysFile = "keys.json"
)

// keyring derives the HMAC keys from the cluster's secret, so that every node has the same ones.
//
// The secret can change: a node uses a random one until it has joined, and restoring a snapshot can bring
// another. So the keyring stores every chain key that it has signed with, and old entries can still be
// verified.
type keyring struct {
	// secret returns nil until the cluster has one.
	secret func() []byte
	path   string
	// files reads and writes the file at path, which is encrypted if the node has a key.
	files   *encryption.Keyring
	current atomic.Pointer[keys]

	// mu guards used, unsaved and the file at path.
	mu sync.Mutex
	// used holds every chain key that this node has signed with, in hexadecimal.
	used []string
	// unsaved says that the file lacks a key in used.
	unsaved bool
}

// keys are the HMAC keys derived from one secret: values hashes credentials, and chain signs entries. They
// differ so that a caller of the hash API cannot use it to forge an entry's MAC.
type keys struct{ secret, values, chain []byte }

type storedKeys struct {
	Format    int      `json:"format"`
	ChainKeys []string `json:"chain_keys"`
}

// KeysPath returns the path of the one file in a log's directory that holds secrets.
func KeysPath(dir string) string { return filepath.Join(dir, keysFile) }

func openKeyring(dir string, files *encryption.Keyring, secret func() []byte) (*keyring, error) {
	k := &keyring{secret: secret, path: KeysPath(dir), files: files}
	k.current.Store(deriveKeys([]byte(rand.Text())))
	data, err := files.ReadFile(k.path)
	if errors.Is(err, fs.ErrNotExist) {
		return k, nil
	}
	if errors.As(err, new(*fs.PathError)) || errors.Is(err, encryption.ErrNoKey) {
		return nil, fmt.Errorf("reading %s: %w", k.path, err)
	}
	var stored storedKeys
	if err == nil {
		stored, err = parseKeys(data)
	}
	if err != nil {
		return nil, fmt.Errorf("%s is damaged: %w. Restore it from a backup, or delete it and start the node again. "+
			"The node then makes a new one from the cluster's key, and loses only the keys that verify its entries "+
			"from before it joined the cluster or before a snapshot restore", k.path, err)
	}
	if stored.Format != format {
		return nil, fmt.Errorf("%s has format %d and this release reads format %d; upgrade this node", k.path, stored.Format, format)
	}
	k.used = stored.ChainKeys
	return k, nil
}

func parseKeys(data []byte) (stored storedKeys, err error) {
	if len(bytes.TrimSpace(data)) == 0 {
		return stored, errors.New("it is empty")
	}
	if err := json.Unmarshal(data, &stored); err != nil {
		return stored, err
	}
	if stored.Format < format {
		return stored, errors.New("it states no format")
	}
	for _, key := range stored.ChainKeys {
		if _, err := hex.DecodeString(key); err != nil && stored.Format == format {
			return stored, errors.New("a key is not hexadecimal")
		}
	}
	return stored, nil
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

// chainKey returns the key to sign entries with. It saves a new key first, so that no entry on disk is signed
// with a key that a crash could lose.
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
		if err := k.files.WriteFile(k.path, data); err != nil {
			return nil, err
		}
		k.unsaved = false
	}
	return key, nil
}

// chainKeys returns every chain key that this node has signed with, and the current one.
func (k *keyring) chainKeys() []string {
	k.mu.Lock()
	defer k.mu.Unlock()
	return append(slices.Clone(k.used), hex.EncodeToString(k.keys().chain))
}
