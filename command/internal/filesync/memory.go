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
	memoryFile   = "files.json"
	memoryFormat = 1
)

// memory is the policy that a node last read from its files.
type memory struct {
	Format int `json:"format"`
	// Salt tells one cluster from another, whose digests mean nothing here.
	Salt []byte `json:"salt"`
	// Version is the cluster's policy version at that read.
	Version uint64       `json:"version"`
	Blocks  []blockPrint `json:"blocks"`
}

type blockPrint struct {
	policy.Ref
	Digest string `json:"digest"`
}

// readMemory returns nil if the node has never read its files.
func readMemory(folder string) (*memory, error) {
	path := filepath.Join(folder, memoryFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	var m memory
	if err := json.Unmarshal(data, &m); err != nil {
		return nil, fmt.Errorf("%s is damaged: %w; delete it, and this start applies nothing from the config files", path, err)
	}
	if m.Format != memoryFormat {
		return nil, fmt.Errorf("%s has format %d and this release reads format %d; upgrade this node", path, m.Format, memoryFormat)
	}
	return &m, nil
}

func (m *memory) write(folder string) error {
	data, err := json.Marshal(m)
	if err != nil {
		return err
	}
	return atomicfile.Write(filepath.Join(folder, memoryFile), data)
}

// HasRead reports whether the node whose data is in folder has ever been part of a cluster with a policy.
func HasRead(folder string) bool {
	_, err := os.Stat(filepath.Join(folder, memoryFile))
	return err == nil
}
