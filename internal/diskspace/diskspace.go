// Package diskspace reads how much room a file system has left.
package diskspace

import (
	"io/fs"

	"golang.org/x/sys/unix"
)

// Free returns the bytes that a process without privileges can still write to
// the file system that holds dir.
func Free(dir string) (bytes uint64, err error) {
	var stat unix.Statfs_t
	if err := unix.Statfs(dir, &stat); err != nil {
		return 0, &fs.PathError{Op: "statfs", Path: dir, Err: err}
	}
	return stat.Bavail * uint64(stat.Bsize), nil
}
