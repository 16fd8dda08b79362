package cafile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/testutil/testcert"
)

func TestReadTakesAFileHoweverItWasSaved(t *testing.T) {
	ca := testcert.NewAuthority(t, "root")
	text := string(ca.PEM())
	withZeros := strings.Join(strings.Split(text, ""), "\x00")
	for encoding, content := range map[string]string{
		"UTF-8":                text,
		"a byte-order mark":    "\ufeff" + text,
		"CRLF":                 strings.ReplaceAll(text, "\n", "\r\n"),
		"UTF-16LE":             "\xff\xfe" + withZeros + "\x00",
		"UTF-16BE":             "\xfe\xff\x00" + withZeros,
		"a comment in Latin-1": "# Autorit\xe9\n" + text,
	} {
		path := filepath.Join(t.TempDir(), "ca.pem")
		testutil.Must(t, os.WriteFile(path, []byte(content), 0o600))
		if pool, err := Read(path); err != nil || !pool.Equal(ca.Pool()) {
			t.Errorf("%s: the CA was not read: %v", encoding, err)
		}
	}
}

func TestErrorsSayWhatIsWrong(t *testing.T) {
	for content, want := range map[string]string{
		"":                 "ca.pem holds no PEM certificate",
		"hello":            "ca.pem holds no PEM certificate",
		"\xff\xfe\x00\x00": "ca.pem holds no PEM certificate: line 1: the text is UTF-32; save it as UTF-8",
	} {
		if _, err := Parse("ca.pem", []byte(content)); err == nil || err.Error() != want {
			t.Errorf("%q: got %v, want %s", content, err, want)
		}
	}
	if _, err := Read(filepath.Join(t.TempDir(), "missing.pem")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing file: got %v", err)
	}
}
