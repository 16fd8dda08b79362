package settings_test

import (
	"bytes"
	"os"
	"testing"

	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/testutil/testcert"
)

func TestAKeyPairAsNotepadSavesIt(t *testing.T) {
	t.Parallel()
	cert := testcert.NewAuthority(t, "ca").Issue("node")
	path := cert.File()
	saved := append([]byte("\ufeff"), bytes.ReplaceAll(cert.PEM(), []byte("\n"), []byte("\r\n"))...)
	if err := os.WriteFile(path, saved, 0o600); err != nil {
		t.Fatal(err)
	}
	pair, err := settings.LoadKeyPair(schema.Path(path), schema.Path(path))
	if err != nil || !pair.Leaf.Equal(cert.Leaf) {
		t.Errorf("the certificate was not read: %v", err)
	}
}
