// Package diskspace reads how much room a file system has left.
package diskspace

import (
	"io/fs"

	"golang.org/x/sys/unix"
)

// Volume is the size of a file system in bytes, and how many of them a process without privileges can still write.
type Volume struct{ Size, Free uint64 }

// Measure returns the Volume that holds dir.
func Measure(dir string) (Volume, error) {
	var stat unix.Statfs_t
	if err := unix.Statfs(dir, &stat); err != nil {
		return Volume{}, &fs.PathError{Op: "statfs", Path: dir, Err: err}
	}
	return Volume{Size: stat.Blocks * uint64(stat.Bsize), Free: stat.Bavail * uint64(stat.Bsize)}, nil
}

// Free returns the free bytes of the Volume that holds dir.
func Free(dir string) (bytes uint64, err error) {
	volume, err := Measure(dir)
	return volume.Free, err
}
