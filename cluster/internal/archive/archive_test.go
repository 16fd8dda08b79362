package archive

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"strings"
	"testing"
)

func pack(t testing.TB, files []file) []byte {
	var packed bytes.Buffer
	if err := writeFiles(&packed, files); err != nil {
		t.Fatal(err)
	}
	return packed.Bytes()
}

func TestArchiveHasVaultsFiles(t *testing.T) {
	var packed bytes.Buffer
	if err := Write(&packed, 7, 2, []byte("state")); err != nil {
		t.Fatal(err)
	}
	decompressed, err := gzip.NewReader(&packed)
	if err != nil {
		t.Fatal(err)
	}
	var names []string
	files := tar.NewReader(decompressed)
	for header, err := files.Next(); err == nil && header.Size > 0; header, err = files.Next() {
		names = append(names, header.Name)
	}
	if got, want := strings.Join(names, " "), "meta.json state.bin SHA256SUMS SHA256SUMS.sealed"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestReadNamesWhatIsWrong(t *testing.T) {
	good := archiveFiles([]byte("{}"), []byte("state"))
	for want, files := range map[string][]file{
		"do not match SHA256SUMS":  {good[0], {stateFile, []byte("other")}, good[2], good[3]},
		"has no SHA256SUMS.sealed": good[:3],
		`unexpected file, "x"`:     {{"x", nil}},
		`unexpected file, "meta`:   {good[0], good[0]},
		"meta.json is too large":   {{metaFile, make([]byte, maxOtherFileSize+1)}},
	} {
		if _, err := Read(bytes.NewReader(pack(t, files))); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzRead(f *testing.F) {
	good := pack(f, archiveFiles([]byte("{}"), []byte("state")))
	f.Add(good)
	f.Add(good[:len(good)/2])
	f.Fuzz(func(t *testing.T, data []byte) {
		if state, err := Read(bytes.NewReader(data)); err == nil && string(state) != "state" {
			t.Errorf("a changed state passed its checksums: %q", state)
		}
	})
}
