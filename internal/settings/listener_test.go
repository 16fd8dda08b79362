package settings_test

import (
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/config"
)

const localACME = "tls {\nacme {\nhosts = [\"a.test\"]\ndirectory_url = \"https://127.0.0.1:1\"\n"

func TestFaultsOfAListenerAreNamed(t *testing.T) {
	t.Parallel()
	const port, pair = "address = \":1\"\n", "cert_file = \"c\"\nkey_file = \"k\"\n"
	const tcp = "mode = \"tcp\"\n"
	for body, want := range map[string]string{
		`address = "unix://relative.sock"`:                                               "absolute path",
		"address = \"unix:///a\"\nsocket_mode = \"rw\"":                                  "octal",
		port + `socket_mode = "0600"`:                                                    "only a Unix socket",
		port + `proxy_protocol = true`:                                                   "trusted_proxies",
		port + `max_connection_rate = 0.00001`:                                           "between 0.001",
		port + `mode = "tcp"`:                                                            "name of a backend",
		port + `ip_filter { deny = ["10.0.0.1"] }`:                                       "only for a listener with mode",
		port + "mode = \"tcp\"\nbackend = \"b\"\nidle_timeout = 1":                       "no meaning",
		port + `on_full = "wait"`:                                                        "set max_connections",
		port + `sni_backends = { "a.test" = "b" }`:                                       "only for a listener with mode",
		port + tcp + `sni_backends = { "a.test:443" = "b" }`:                             "no port",
		port + tcp + `sni_backends = { "a.*.test" = "b" }`:                               "not a name such as",
		port + tcp + `sni_backends = { "a.test" = "" }`:                                  "sni_backends",
		port + tcp + `sni_backends = { "a.test" = "b", "A.test." = "c" }`:                "listed twice",
		port + "tls {\n" + pair + "client_system_cas = true\nclient_ca_file = \"ca\"\n}": "cannot be used with client_ca_file",
		port + "mode = \"decision\"\ntls {\n" + pair + "client_system_cas = true\n}":     "believes whoever",
		port + `tls {}`:                                                                  "give cert_file",
		port + `tls { cert_file = "c" }`:                                                 "both cert_file and key_file",
		port + "tls {\n" + pair + "max_version = \"TLS11\"\n}":                           "below min_version",
		port + "tls {\n" + pair + "client_auth = \"required\"\n}":                        "client_ca_file",
		port + "tls {\n" + pair + "cipher_suites = [\"TLS_RSA_WITH_RC4_128_SHA\"]\n}":    "not a safe suite",
		port + "tls {\nacme { hosts = [\"*.example.com\"] }\n}":                          "wildcards",
		port + localACME + "eab_key_id = \"k\"\n}\n}":                                    "needs both",
		port + localACME + "eab_key_id = \"k\"\neab_hmac_key = \"a b!\"\n}\n}":           "base64",
		port + "tls {\nacme { hosts = [\"10.0.0.1\"] }\n}":                               "not a host name",
		port + "tls {\nacme {\nhosts = [\"a.test\"]\ndirectory_url = \"http://a\"\n}\n}": "https://",
	} {
		if _, err := config.Parse("node.hcl", []byte("listener \"a\" {\n"+body+"\n}")); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s\ngave %v, want %q", body, err, want)
		}
	}
}
