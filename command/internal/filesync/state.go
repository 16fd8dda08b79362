package filesync

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/authd-proxy/authd/internal/atomicfile"
	"github.com/authd-proxy/authd/internal/policy"
)

const (
	stateFile   = "files.json"
	stateFormat = 1
)

// syncState is the policy that a node last read from its files.
type syncState struct {
	Format int `json:"format"`
	// Salt tells one cluster from another, whose digests mean nothing here.
	Salt []byte `json:"salt"`
	// Version is the cluster's policy version at that read.
	Version uint64        `json:"version"`
	Blocks  []blockDigest `json:"blocks"`
}

type blockDigest struct {
	policy.Ref
	Digest string `json:"digest"`
}

// readState returns nil if the node has never read its files.
func readState(dir string) (*syncState, error) {
	path := filepath.Join(dir, stateFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	var s syncState
	if err := json.Unmarshal(data, &s); err != nil {
		return nil, fmt.Errorf("%s is damaged: %w; delete it, and this start applies nothing from the config files", path, err)
	}
	if s.Format != stateFormat {
		return nil, fmt.Errorf("%s has format %d and this release reads format %d; upgrade this node", path, s.Format, stateFormat)
	}
	return &s, nil
}

func (s *syncState) write(dir string) error {
	data, err := json.Marshal(s)
	if err != nil {
		return err
	}
	return atomicfile.Write(filepath.Join(dir, stateFile), data)
}

// HasSynced reports whether the node whose data is in folder has ever been part of a cluster with a policy.
func HasSynced(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, stateFile))
	return err == nil
}
