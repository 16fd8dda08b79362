// Package atomicfile replaces files so that a reader, or a start after a crash,
// finds either the old content or the new.
package atomicfile

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/google/renameio/v2"
)

// Write replaces path with a file of mode 0600 that holds data. When it returns
// nil, both the data and the file's name are on disk.
func Write(path string, data []byte) error {
	err := Replace(path, 0o600, func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	})
	if err != nil {
		return err
	}
	return SyncDir(filepath.Dir(path))
}

// Replace replaces path with what fill writes, or leaves it as it was if fill fails.
// The new file has mode perm less the umask, whatever the mode of the old one.
// The directory is not synced, so a power cut may bring the old file back.
//
// The temporary file is always created beside path, so that secrets never pass through
// $TMPDIR. Its name is random and starts with a dot; only a crash leaves it behind.
func Replace(path string, perm fs.FileMode, fill func(io.Writer) error) error {
	file, err := renameio.NewPendingFile(path, renameio.WithTempDir(filepath.Dir(path)), renameio.WithPermissions(perm))
	if err != nil {
		return err
	}
	defer func() { _ = file.Cleanup() }() // does nothing after the rename
	if err := fill(file); err != nil {
		return err
	}
	return file.CloseAtomicallyReplace()
}

// RemoveLeftovers removes the temporary files that crashes in Replace have left beside path.
// Nothing may be replacing path meanwhile.
func RemoveLeftovers(path string) error {
	dir := filepath.Dir(path)
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, entry := range entries {
		random, found := strings.CutPrefix(entry.Name(), "."+filepath.Base(path))
		if found && random != "" && strings.Trim(random, "0123456789") == "" {
			err = errors.Join(err, os.Remove(filepath.Join(dir, entry.Name())))
		}
	}
	return err
}

// SyncDir flushes a directory to disk, so that files created or renamed in it survive a power cut.
func SyncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
