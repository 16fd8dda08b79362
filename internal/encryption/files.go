package encryption

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/authd-proxy/authd/internal/atomicfile"
)

// filePurpose leaves out the directory, so that a data directory can be moved.
func filePurpose(path string) []byte { return []byte("file " + filepath.Base(path)) }

// Files returns the paths of the small files that hold secrets.
func (r *Keyring) Files() []string { return r.files }

// ReadFile returns the clear text of a file.
func (r *Keyring) ReadFile(path string) ([]byte, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	return r.Decrypt(data, filePurpose(path), path)
}

// WriteFile replaces a file as atomicfile.Write does, under the current key.
func (r *Keyring) WriteFile(path string, text []byte) error {
	r.filesMu.Lock()
	defer r.filesMu.Unlock()
	return atomicfile.Write(path, r.Current().Encrypt(text, filePurpose(path)))
}

// CheckFiles returns an error that wraps ErrNoKey if one of the files needs a key
// that is missing. It leaves other errors to the file's reader, which knows the remedy.
func (r *Keyring) CheckFiles() error {
	for _, path := range r.files {
		if _, err := r.ReadFile(path); errors.Is(err, ErrNoKey) {
			return err
		}
	}
	return nil
}

// RewriteFiles puts each file under the current key, and removes the copies that a crash left.
func (r *Keyring) RewriteFiles() error {
	r.filesMu.Lock()
	defer r.filesMu.Unlock()
	for _, path := range r.files {
		if err := errors.Join(atomicfile.RemoveLeftovers(path), r.rewriteFile(path)); err != nil {
			return err
		}
	}
	return nil
}

func (r *Keyring) rewriteFile(path string) error {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	key := r.Current()
	if err != nil || KeyID(data) == key.ID() {
		return err
	}
	text, err := r.Decrypt(data, filePurpose(path), path)
	if err != nil {
		return err
	}
	return atomicfile.Write(path, key.Encrypt(text, filePurpose(path)))
}
