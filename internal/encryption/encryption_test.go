package encryption

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

func mustKeyring(t *testing.T, current string, previous ...string) *Keyring {
	keys, err := NewKeyring(current, previous, nil)
	testutil.Must(t, err)
	return keys
}

func TestMessageOpensOnlyUnchangedAndForItsPurpose(t *testing.T) {
	key := mustKeyring(t, "old").Current()
	message := key.Encrypt([]byte("secret"), []byte("here"))
	if bytes.Contains(message, []byte("secret")) || bytes.Equal(message, key.Encrypt([]byte("secret"), []byte("here"))) {
		t.Errorf("%q shows its text, or that a text is repeated", message)
	}
	if text, err := mustKeyring(t, "new", "old").Decrypt(message, []byte("here"), "it"); string(text) != "secret" {
		t.Errorf("a previous key gave %q, %v", text, err)
	}
	if _, err := mustKeyring(t, "new").Decrypt(message, []byte("here"), "it"); !errors.Is(err, ErrNoKey) {
		t.Errorf("another key gave %v", err)
	}
	if _, err := key.Decrypt(message, []byte("there")); !errors.Is(err, ErrAltered) {
		t.Errorf("another purpose gave %v", err)
	}
	for at := range message {
		changed := slices.Clone(message)
		changed[at] ^= 1
		for _, bad := range [][]byte{changed, message[:at]} {
			if _, err := key.Decrypt(bad, []byte("here")); !errors.Is(err, ErrAltered) {
				t.Errorf("a change at byte %d gave %v", at, err)
			}
		}
	}
}

func encryptStream(t *testing.T, key *Key, text []byte) []byte {
	var stored bytes.Buffer
	w := key.NewWriter(&stored, nil)
	for piece := range slices.Chunk(text, 40_000) {
		_, err := w.Write(piece)
		testutil.Must(t, err)
	}
	testutil.Must(t, w.Close())
	return stored.Bytes()
}

func TestStreamKeepsEverySize(t *testing.T) {
	for _, key := range []*Key{nil, mustKeyring(t, "key").Current()} {
		for _, size := range []int{0, 1, chunkSize - 1, chunkSize, chunkSize + 1, 3 * chunkSize} {
			text := bytes.Repeat([]byte("abcdefg"), size)[:size]
			got, err := io.ReadAll(key.NewReader(bytes.NewReader(encryptStream(t, key, text)), nil))
			if err != nil || !bytes.Equal(got, text) {
				t.Errorf("%d bytes came back as %d, %v", size, len(got), err)
			}
		}
	}
}

func TestStreamNoticesLostAndMovedChunks(t *testing.T) {
	key := mustKeyring(t, "key").Current()
	chunks := slices.Collect(slices.Chunk(encryptStream(t, key, make([]byte, 2*chunkSize)), chunkSize+overhead))
	for name, stored := range map[string][]byte{
		"empty":     nil,
		"no end":    slices.Concat(chunks[0], chunks[1]),
		"no middle": slices.Concat(chunks[0], chunks[2]),
		"swapped":   slices.Concat(chunks[1], chunks[0], chunks[2]),
	} {
		if _, err := io.ReadAll(key.NewReader(bytes.NewReader(stored), nil)); !errors.Is(err, ErrAltered) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
