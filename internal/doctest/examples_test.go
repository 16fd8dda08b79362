package doctest

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"math/big"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/config"
)

var (
	variable = regexp.MustCompile(`env\("(\w+)"\)`)
	fileCall = regexp.MustCompile(`\bfile\("([^"]+)"\)`)
)

// load checks an example, having supplied the variables and files that it reads.
func load(t *testing.T, name, example string) {
	t.Helper()
	for _, match := range variable.FindAllStringSubmatch(example, -1) {
		t.Setenv(match[1], standIn(t, match[1]))
	}
	example = fileCall.ReplaceAllStringFunc(example, func(call string) string {
		path := filepath.Join(t.TempDir(), "supplied")
		if err := os.WriteFile(path, []byte(standIn(t, call)), 0o600); err != nil {
			t.Fatal(err)
		}
		return "file(" + config.Quote(path) + ")"
	})
	files, err := config.Parse(name, []byte(example))
	if err == nil {
		err = files.Check()
	}
	if err != nil {
		t.Errorf("an example does not load: %v", err)
	}
}

// standIn returns a value fit for a variable or file of this name.
func standIn(t *testing.T, name string) string {
	private := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	asPEM := func(kind string) func([]byte, error) string {
		return func(der []byte, err error) string {
			if err != nil {
				t.Fatal(err)
			}
			return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
		}
	}
	switch lower := strings.ToLower(name); {
	case name == "N":
		return "1"
	case strings.Contains(lower, "htpasswd"):
		return "carol:$2a$04$" + strings.Repeat("a", 53)
	case strings.Contains(lower, "pub"):
		return asPEM("PUBLIC KEY")(x509.MarshalPKIXPublicKey(private.Public()))
	case strings.Contains(lower, ".key") || strings.Contains(lower, "key.pem"):
		return asPEM("PRIVATE KEY")(x509.MarshalPKCS8PrivateKey(private))
	case strings.Contains(lower, ".pem") || strings.Contains(lower, ".crt"):
		template := &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true}
		return asPEM("CERTIFICATE")(x509.CreateCertificate(nil, template, template, private.Public(), private))
	default:
		return "a-secret-that-is-long-enough-for-any-use-of-it-whatever-that-may-be-" + regexp.MustCompile(`\W`).ReplaceAllString(name, "")
	}
}

func TestTheManualsExamplesLoad(t *testing.T) {
	for path, page := range pages(t) {
		for _, match := range fenced.FindAllStringSubmatchIndex(page, -1) {
			if page[match[2]:match[3]] == "hcl" {
				// Padded, so that an error's line is the page's.
				load(t, path, strings.Repeat("\n", strings.Count(page[:match[4]], "\n"))+page[match[4]:match[5]])
			}
		}
	}
}

func TestTheExampleConfigsLoad(t *testing.T) {
	for path, example := range filesUnder(t, root+"/hcl-examples", ".hcl") {
		load(t, path, example)
	}
}
