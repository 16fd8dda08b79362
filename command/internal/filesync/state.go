package filesync

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/authd-proxy/authd/internal/encryption"
	"github.com/authd-proxy/authd/internal/policy"
)

const (
	stateFile   = "files.json"
	stateFormat = 1
)

// syncState records what a node's files held at its last sync. It is stored as stateFile.
type syncState struct {
	Format int `json:"format"`
	// Salt is the cluster's salt, under which the digests were made. Digests made under different salts cannot be compared.
	Salt []byte `json:"salt"`
	// Version is the cluster's policy version at that sync.
	Version uint64        `json:"version"`
	Blocks  []blockDigest `json:"blocks"`
	// PolicyFiles names the files that held those blocks. The first release ignores it.
	PolicyFiles []string `json:"policy_files,omitzero"`
}

type blockDigest struct {
	policy.Ref
	Digest string `json:"digest"`
}

// StatePath returns the path of the state file in dir. The file is secret, because the audit keys follow from its salt.
func StatePath(dir string) string { return filepath.Join(dir, stateFile) }

// readState returns nil if the node has never synced its files.
func readState(dir string, keys *encryption.Keyring) (*syncState, error) {
	path := StatePath(dir)
	data, err := keys.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil && !errors.Is(err, encryption.ErrAltered) {
		return nil, err
	}
	var s syncState
	if err == nil {
		err = json.Unmarshal(data, &s)
	}
	if err != nil {
		return nil, fmt.Errorf("%s is damaged: %w; delete it, and this start applies nothing from the config files", path, err)
	}
	if s.Format != stateFormat {
		return nil, fmt.Errorf("%s has format %d and this release reads format %d; upgrade this node", path, s.Format, stateFormat)
	}
	return &s, nil
}

func (s *syncState) write(dir string, keys *encryption.Keyring) error {
	data, err := json.Marshal(s)
	if err != nil {
		return err
	}
	return keys.WriteFile(StatePath(dir), data)
}

// HasSynced reports whether the node whose data is in dir has ever synced its files with a cluster.
func HasSynced(dir string) bool {
	_, err := os.Stat(StatePath(dir))
	return err == nil
}
