package store

import (
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"

	"github.com/authd-proxy/authd/internal/atomicfile"
)

const (
	metadataFile = "node.json"

	// clearFormat is the format that the first release reads.
	clearFormat = 1
	// encryptedFormat says that some files may be encrypted.
	encryptedFormat = 2
)

// metadata is the contents of node.json. Open checks it before it opens raft.db,
// so that it never writes to the data of a newer format or of another node.
type metadata struct {
	Format int    `json:"format"`
	NodeID string `json:"node_id"`
	// Checksum covers the fields above. The first release neither writes nor reads it.
	Checksum string `json:"checksum"`
}

func newMetadata(format int, nodeID string) metadata {
	return metadata{Format: format, NodeID: nodeID, Checksum: textChecksum(fmt.Appendf(nil, "%d %s", format, nodeID))}
}

func textChecksum(text []byte) string { return fmt.Sprintf("%08x", crc32.ChecksumIEEE(text)) }

// Owner returns the id of the node whose data is in dir.
func Owner(dir string) (string, error) {
	meta, err := readMetadata(dir)
	return meta.NodeID, withRemedy(err)
}

func readMetadata(dir string) (metadata, error) {
	text, err := os.ReadFile(filepath.Join(dir, metadataFile))
	if err != nil {
		return metadata{}, err
	}
	var meta metadata
	if err := json.Unmarshal(text, &meta); err != nil || meta.Format < clearFormat {
		return metadata{}, fmt.Errorf("%w: %s is not what authd wrote", ErrDamaged, metadataFile)
	}
	intact := meta == newMetadata(meta.Format, meta.NodeID)
	switch {
	case intact && meta.Format > encryptedFormat:
		return metadata{}, fmt.Errorf("the data directory has format %d and this authd reads up to %d: run a newer authd", meta.Format, encryptedFormat)
	case !intact && meta.Format > clearFormat:
		return metadata{}, fmt.Errorf("%w: %s fails its checksum (it gives format %d; if a later release wrote that, run a newer authd)", ErrDamaged, metadataFile, meta.Format)
	case !intact && meta.Checksum != "":
		return metadata{}, fmt.Errorf("%w: %s fails its checksum (it says that the directory belongs to node %q)", ErrDamaged, metadataFile, meta.NodeID)
	}
	return meta, nil
}

// checkMetadata returns the contents of node.json, which are zero if there is
// none. It fails if the file is damaged, has a newer format or names another node.
func checkMetadata(dir, nodeID string) (metadata, error) {
	meta, err := readMetadata(dir)
	switch {
	case errors.Is(err, os.ErrNotExist):
		return meta, nil
	case err == nil && meta.NodeID != nodeID:
		return meta, fmt.Errorf("the data directory belongs to node %q, but node_id is %q", meta.NodeID, nodeID)
	}
	return meta, err
}

// setFormat brings node.json up to date, unless it is.
func (s *Store) setFormat(format int) error {
	meta := newMetadata(format, s.options.NodeID)
	if meta == s.metadata {
		return nil
	}
	text, err := json.Marshal(meta)
	if err != nil {
		return err
	}
	if err := atomicfile.Write(filepath.Join(s.options.Dir, metadataFile), append(text, '\n')); err != nil {
		return err
	}
	s.metadata = meta
	return nil
}
