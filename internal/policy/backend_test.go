package policy_test

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

func decodeBackend(t *testing.T, fields string) (policy.Object, error) {
	t.Helper()
	if !strings.Contains(fields, `"urls"`) {
		fields += `,"urls":["http://a"]`
	}
	value, err := schema.ParseJSON([]byte(`{"name":"api",` + fields + `}`))
	if err != nil {
		t.Fatal(err)
	}
	return policy.Decode(policy.KindBackend, value)
}

func TestBadBackendsAreRefused(t *testing.T) {
	for fields, want := range map[string]string{
		`"urls":[]`:                         "at least one URL",
		`"urls":["u:hunter2@a:80"]`:         `must start with "http://"`,
		`"urls":["ftp://u:hunter2@a"]`:      `must start with "http://"`,
		`"urls":["http://u:hunter2%zz@a"]`:  "not a URL",
		`"urls":["http://a:65536"]`:         "needs a port",
		`"urls":["tcp://a"]`:                "needs a port",
		`"urls":["http://a/?b=hunter2#c"]`:  "never be sent",
		`"urls":["unix://run/app.sock"]`:    "write a socket as in",
		`"hash_on":"header:"`:               "is not one of ip, path",
		`"balance":"leastloaded"`:           `did you mean "least_loaded"`,
		`"retry_status_codes":[500,101]`:    "retry_status_codes.1: 101",
		`"retry_buffer_size":"1GiB"`:        "more than 64MiB",
		`"dns_servers":["dns.test"]`:        "not an IP address",
		`"sticky_cookie":{"name":"a;b"}`:    "name of a cookie",
		`"health_check":{"path":"healthz"}`: `must start with "/"`,
		`"health_check":{"interval":"1ms"}`: "shorter than 10ms",
		`"tls":{"ca":"x"}`:                  "no certificate",
		`"tls":{"cert_file":"x"}`:           "needs both",

		`"health_check":{"expect_body":"ok"}`:          "needs a path",
		`"balance":"round_robin","hash_on":"ip"`:       "only applies",
		`"tls":{"ca_file":"https://u:hunter2@a/ca"}`:   "cannot hold credentials",
		`"tls":{"key_file":"-----BEGIN hunter2"}`:      "PEM text goes in key",
		`"tls":{"cert":"-----BEGIN PRIVATE KEY-----"}`: "cannot hold a private key",

		`"servers":[{"name":"a","url":"http://a"},{"name":"a","url":"http://b"}]`: "two servers",
	} {
		if _, err := decodeBackend(t, fields); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v, want %s", fields, err, want)
		}
	}
}

func TestBackendsSecretsAreNeverShown(t *testing.T) {
	public, private, _ := ed25519.GenerateKey(nil)
	cert, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, public, private)
	if err != nil {
		t.Fatal(err)
	}
	key, _ := x509.MarshalPKCS8PrivateKey(private)
	backend, err := decodeBackend(t, fmt.Sprintf(`"servers":[{"name":"a","url":"https://u:hunter2@a"}],"tls":{"cert":%q,"key":%q}`,
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
	if err != nil {
		t.Fatal(err)
	}
	shown, _ := policy.Present(backend).MarshalJSON()
	if text := string(shown); strings.Contains(text, "hunter2") || strings.Contains(text, "PRIVATE") || !strings.Contains(text, `"balance":"least_loaded"`) {
		t.Errorf("shown as %s", text)
	}
	again, err := policy.Decode(policy.KindBackend, policy.Present(backend))
	if err != nil {
		t.Fatal(err)
	}
	if err := schema.KeepSecrets(again, backend); err != nil || *again.(*policy.Backend).TLS != *backend.(*policy.Backend).TLS {
		t.Errorf("writing back what was read loses the key: %v", err)
	}
}

var locations = map[policy.URL]string{
	"http://a":                "a:80 a  ",
	"HTTPS://[::1]/b%2Fc?d e": "[::1]:443 [::1] /b%2Fc d%20e",
	"h2c://bücher.test:81":    "xn--bcher-kva.test:81 xn--bcher-kva.test:81  ",
	"tcp://srv+_db._tcp.a":    "srv+_db._tcp.a _db._tcp.a  ",
	"unix:///a%20b.sock:/c?d": "/a b.sock localhost /c d",
}

func TestLocations(t *testing.T) {
	for u, want := range locations {
		if l := u.Location(); strings.Join([]string{l.Address, l.Host, l.Path, l.Query}, " ") != want {
			t.Errorf("%s: got %+v, want %s", u, l, want)
		}
	}
}

func FuzzValidURLCannotBreakARequestLine(f *testing.F) {
	for u := range locations {
		f.Add(string(u))
	}
	f.Fuzz(func(t *testing.T, text string) {
		if (&policy.Backend{Name: "api", URLs: []policy.URL{policy.URL(text)}}).Validate() != nil {
			return
		}
		l := policy.URL(text).Location()
		if strings.ContainsFunc(l.Host+l.Path+l.Query, func(r rune) bool { return r <= ' ' || r == 0x7f }) || l.Address == "" || (l.Path != "" && l.Path[0] != '/') {
			t.Errorf("%q gives %+v", text, l)
		}
	})
}
