package encryption

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
)

// ErrNoKey means that data is encrypted with a key that the node was not given.
var ErrNoKey = errors.New("the encryption key is wrong or missing")

// ErrNeedsRestart refuses a change of key during an upgrade in place.
var ErrNeedsRestart = errors.New("an upgrade in place cannot turn encryption on or off or change its key, since the old process could not read the rewritten data; restart the node instead")

// Keyring is a node's keys. Its zero value has none, and leaves everything in
// clear. It is safe for concurrent use.
type Keyring struct {
	// current is nil if encryption is off, or is being turned off.
	current *Key
	byID    map[string]*Key
	// postponed is set while the node must write in clear although it has a key.
	postponed atomic.Bool

	// files are the paths that RewriteFiles keeps under the current key.
	files []string
	// filesMu is held while one of them is written, so that a rewrite cannot bring back older contents.
	filesMu sync.Mutex
}

// NewKeyring returns a keyring that encrypts with current, unless that is empty,
// and also decrypts with previous. files are the paths that WriteFile will be given.
func NewKeyring(current string, previous, files []string) (*Keyring, error) {
	r := &Keyring{byID: map[string]*Key{}, files: files}
	for _, secret := range append([]string{current}, previous...) {
		if secret == "" {
			continue
		}
		key, err := newKey(secret)
		if err != nil {
			return nil, fmt.Errorf("encryption: %w", err)
		}
		r.byID[key.ID()] = key
		if secret == current {
			r.current = key
		}
	}
	return r, nil
}

// Current returns the key to write with, or nil to write in clear.
func (r *Keyring) Current() *Key {
	if r.postponed.Load() {
		return nil
	}
	return r.current
}

// SetPostponed makes Current return nil, or the configured key again.
func (r *Keyring) SetPostponed(postponed bool) { r.postponed.Store(postponed) }

// Postponed reports whether there is a key that is not yet used.
func (r *Keyring) Postponed() bool { return r.postponed.Load() }

// Find returns the key with an id, which is nil for the empty id. subject names
// what is encrypted with it, for the error.
func (r *Keyring) Find(id, subject string) (*Key, error) {
	key, found := r.byID[id]
	switch {
	case found || id == "":
		return key, nil
	case len(r.byID) == 0:
		return nil, fmt.Errorf("%w: %s is encrypted, and the config has no encryption block", ErrNoKey, subject)
	default:
		return nil, fmt.Errorf("%w: %s is encrypted with a key (id %.16s) that is neither encryption.key nor in encryption.previous_keys", ErrNoKey, subject, id)
	}
}

// Decrypt returns the text in data, which may be in clear or encrypted with any of the keys.
func (r *Keyring) Decrypt(data, purpose []byte, subject string) ([]byte, error) {
	key, err := r.Find(KeyID(data), subject)
	if err != nil {
		return nil, err
	}
	text, err := key.Decrypt(data, purpose)
	if err != nil {
		return nil, fmt.Errorf("cannot decrypt %s: %w", subject, err)
	}
	return text, nil
}
