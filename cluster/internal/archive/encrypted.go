package archive

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"

	"github.com/authd-proxy/authd/internal/encryption"
)

var purpose = []byte("backup")

// WriteEncrypted is like Write, but state.bin is encrypted with key, unless that is nil. The
// other files stay as they are, so tools can still check the archive without the key.
func WriteEncrypted(w io.Writer, index, term uint64, state []byte, key *encryption.Key) error {
	if key == nil || len(state) > maxStateSize { // Write refuses the latter
		return Write(w, index, term, state)
	}
	// Compress first, because encrypted data does not compress.
	var compressed bytes.Buffer
	compressor := gzip.NewWriter(&compressed)
	_, err := compressor.Write(state)
	if err := errors.Join(err, compressor.Close()); err != nil {
		return err
	}
	return Write(w, index, term, key.Encrypt(compressed.Bytes(), purpose))
}

// ReadEncrypted is like Read, for an archive that is in clear or encrypted with any of keys.
func ReadEncrypted(r io.Reader, keys *encryption.Keyring) ([]byte, error) {
	stored, err := Read(r)
	if err != nil || encryption.KeyID(stored) == "" {
		return stored, err
	}
	compressed, err := keys.Decrypt(stored, purpose, "the snapshot")
	if err != nil {
		return nil, err
	}
	decompressor, err := gzip.NewReader(bytes.NewReader(compressed))
	if err != nil {
		return nil, damaged(err)
	}
	state, err := io.ReadAll(io.LimitReader(decompressor, maxStateSize+1))
	if err != nil {
		return nil, damaged(err)
	}
	if len(state) > maxStateSize {
		return nil, fmt.Errorf("the snapshot's %s is too large", stateFile)
	}
	return state, nil
}
