package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

const lockRetryInterval = 50 * time.Millisecond

var errInUse = errors.New("another process is using it; each node needs a data_dir of its own")

// lockDatabase opens raft.db and takes the lock that bbolt would, so that the
// file can be checked before bbolt reads it. It returns the file's size.
func lockDatabase(path string, mustExist bool) (*os.File, int64, error) {
	flags := os.O_RDWR | os.O_CREATE
	if mustExist {
		flags = os.O_RDWR
		if info, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) || (err == nil && info.Size() == 0) {
			return nil, 0, fmt.Errorf("%w: %s is missing or empty", ErrDamaged, databaseFile)
		}
	}
	file, err := os.OpenFile(path, flags, 0o600)
	if err != nil {
		return nil, 0, err
	}
	size, err := lock(file)
	if err != nil {
		return nil, 0, errors.Join(err, file.Close())
	}
	return file, size, nil
}

func lock(file *os.File) (size int64, err error) {
	for deadline := time.Now().Add(lockTimeout); ; time.Sleep(lockRetryInterval) {
		err := syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		if err == nil {
			break
		}
		if !errors.Is(err, syscall.EWOULDBLOCK) {
			return 0, fmt.Errorf("cannot lock %s: %w", databaseFile, err)
		}
		if time.Now().After(deadline) {
			return 0, errInUse
		}
	}
	locked, err := file.Stat()
	if err != nil {
		return 0, err
	}
	// The lock also comes free when its holder replaces the file with a rewritten copy.
	if named, err := os.Stat(file.Name()); err != nil || !os.SameFile(locked, named) {
		return 0, errInUse
	}
	return locked.Size(), nil
}

// makePrivate takes away others' access to whatever authd's user owns. The data directory
// may be a volume that belongs to another user, and Kubernetes gives its group
// access to every file in a volume each time that it mounts it.
func (s *Store) makePrivate() error {
	dir := s.options.Dir
	if err := os.MkdirAll(s.snapshots.dir, 0o700); err != nil {
		return err
	}
	modes := map[string]fs.FileMode{dir: 0o700, s.snapshots.dir: 0o700, filepath.Join(dir, databaseFile): 0o600, filepath.Join(dir, metadataFile): 0o600}
	for _, path := range s.options.Keys.Files() {
		modes[path] = 0o600
		modes[filepath.Dir(path)] = 0o700
	}
	for path, mode := range modes {
		err := os.Chmod(path, mode)
		if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission) && !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
	}
	return nil
}
