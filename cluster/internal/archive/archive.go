// Package archive reads and writes a snapshot as the gzip tar that Vault's
// clients expect. It is the format of the file that an operator saves and
// restores. The tar holds meta.json, state.bin (a snapshot of package fsm, which
// this package does not interpret) and two files of checksums.
package archive

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
)

const (
	metaFile  = "meta.json"
	stateFile = "state.bin"
	sumsFile  = "SHA256SUMS"
	// Vault's Go client insists on this file. authd has no seal, so it holds
	// the checksum of the checksums.
	sealedFile = "SHA256SUMS.sealed"

	maxStateSize     = 1 << 30
	maxOtherFileSize = 1 << 20
)

// metadata is the contents of meta.json. It is for people and tools: Read only
// verifies its checksum. The field names are Vault's.
type metadata struct {
	Version int
	ID      string
	Index   uint64
	Term    uint64
	Size    int
}

type file struct {
	name     string
	contents []byte
}

func checksumList(files ...file) []byte {
	var text []byte
	for _, f := range files {
		text = fmt.Appendf(text, "%x  %s\n", sha256.Sum256(f.contents), f.name)
	}
	return text
}

// archiveFiles returns every file of the archive that holds meta and state.
func archiveFiles(meta, state []byte) []file {
	files := []file{{metaFile, meta}, {stateFile, state}}
	list := file{sumsFile, checksumList(files...)}
	return append(files, list, file{sealedFile, checksumList(list)})
}

// Write writes the archive of a state taken at index and term.
func Write(w io.Writer, index, term uint64, state []byte) error {
	if len(state) > maxStateSize {
		return fmt.Errorf("the state takes %d bytes, and a snapshot holds at most %d", len(state), maxStateSize)
	}
	meta, err := json.Marshal(metadata{Version: 1, ID: fmt.Sprintf("%d-%d", term, index), Index: index, Term: term, Size: len(state)})
	if err != nil {
		return err
	}
	return writeFiles(w, archiveFiles(meta, state))
}

func writeFiles(w io.Writer, files []file) error {
	compressed := gzip.NewWriter(w)
	archive := tar.NewWriter(compressed)
	for _, f := range files {
		if err := archive.WriteHeader(&tar.Header{Name: f.name, Mode: 0o600, Size: int64(len(f.contents))}); err != nil {
			return err
		}
		if _, err := archive.Write(f.contents); err != nil {
			return err
		}
	}
	return errors.Join(archive.Close(), compressed.Close())
}

// Read returns the state in an archive, once every checksum has matched.
func Read(r io.Reader) ([]byte, error) {
	files, err := unpack(r)
	if err != nil {
		return nil, err
	}
	for _, want := range archiveFiles(files[metaFile], files[stateFile]) {
		got, ok := files[want.name]
		if !ok {
			return nil, fmt.Errorf("the snapshot has no %s", want.name)
		}
		if !bytes.Equal(got, want.contents) {
			return nil, fmt.Errorf("the snapshot's contents do not match %s", want.name)
		}
	}
	return files[stateFile], nil
}

func unpack(r io.Reader) (map[string][]byte, error) {
	decompressed, err := gzip.NewReader(r)
	if err != nil {
		return nil, fmt.Errorf("the snapshot is not a gzip file: %w", err)
	}
	files := map[string][]byte{}
	for archive := tar.NewReader(decompressed); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return nil, damaged(err)
		}
		if _, repeated := files[header.Name]; repeated || !slices.Contains([]string{metaFile, stateFile, sumsFile, sealedFile}, header.Name) {
			return nil, fmt.Errorf("the snapshot holds an unexpected file, %.64q", header.Name)
		}
		if header.Size > maxStateSize || (header.Size > maxOtherFileSize && header.Name != stateFile) {
			return nil, fmt.Errorf("the snapshot's %s is too large, at %d bytes", header.Name, header.Size)
		}
		files[header.Name], err = io.ReadAll(archive)
		if err != nil {
			return nil, damaged(err)
		}
	}
	// gzip checks its own CRC only at the very end.
	if _, err := io.Copy(io.Discard, io.LimitReader(decompressed, maxOtherFileSize)); err != nil {
		return nil, damaged(err)
	}
	return files, nil
}

func damaged(cause error) error {
	return fmt.Errorf("the snapshot is truncated or damaged: %w", cause)
}
