package store

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/authd-proxy/authd/internal/atomicfile"
)

const (
	metadataFile  = "node.json"
	formatVersion = 1
)

// metadata is the contents of node.json. Open checks it before it opens raft.db,
// so that it never writes to the data of a newer format or of another node.
type metadata struct {
	Format int    `json:"format"`
	NodeID string `json:"node_id"`
}

// Owner returns the id of the node whose data is in dir.
func Owner(dir string) (string, error) {
	text, err := os.ReadFile(filepath.Join(dir, metadataFile))
	if err != nil {
		return "", err
	}
	var meta metadata
	if err := json.Unmarshal(text, &meta); err != nil || meta.Format < 1 {
		return "", fmt.Errorf("%w: %s is not what authd wrote", ErrDamaged, metadataFile)
	}
	if meta.Format > formatVersion {
		return "", fmt.Errorf("the data directory has format %d and this authd reads up to %d: run a newer authd", meta.Format, formatVersion)
	}
	return meta.NodeID, nil
}

// checkMetadata reports whether node.json exists. It fails if the file is
// damaged, has a newer format or names another node.
func checkMetadata(dir, nodeID string) (found bool, err error) {
	owner, err := Owner(dir)
	switch {
	case errors.Is(err, os.ErrNotExist):
		return false, nil
	case err != nil:
		return false, err
	case owner != nodeID:
		return false, fmt.Errorf("the data directory belongs to node %q, but node_id is %q", owner, nodeID)
	}
	return true, nil
}

func writeMetadata(dir, nodeID string) error {
	text, err := json.Marshal(metadata{Format: formatVersion, NodeID: nodeID})
	if err != nil {
		return err
	}
	return atomicfile.Write(filepath.Join(dir, metadataFile), append(text, '\n'))
}
