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
	labelFile    = "node.json"
	folderFormat = 1
)

// label is read before anything else in the folder is touched.
type label struct {
	Format int    `json:"format"`
	NodeID string `json:"node_id"`
}

// Owner returns the id of the node whose data is in dir.
func Owner(dir string) (string, error) {
	text, err := os.ReadFile(filepath.Join(dir, labelFile))
	if err != nil {
		return "", err
	}
	var l label
	if err := json.Unmarshal(text, &l); err != nil || l.Format < 1 {
		return "", fmt.Errorf("%w: %s is not what authd wrote", ErrDamaged, labelFile)
	}
	if l.Format > folderFormat {
		return "", fmt.Errorf("it has format %d and this authd reads up to %d: run a newer authd", l.Format, folderFormat)
	}
	return l.NodeID, nil
}

func checkLabel(dir, nodeID string) (found bool, err error) {
	owner, err := Owner(dir)
	switch {
	case errors.Is(err, os.ErrNotExist):
		return false, nil
	case err != nil:
		return false, err
	case owner != nodeID:
		return false, fmt.Errorf("it belongs to node %q, but node_id is %q", owner, nodeID)
	}
	return true, nil
}

func writeLabel(dir, nodeID string) error {
	text, err := json.Marshal(label{Format: folderFormat, NodeID: nodeID})
	if err != nil {
		return err
	}
	return atomicfile.Write(filepath.Join(dir, labelFile), append(text, '\n'))
}
