//go:build external

package e2e

import (
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

// otherProxy is a program that asks authd, with its file in hcl-examples/decisions.
type otherProxy struct {
	file string
	// command has DIR in place of the directory that holds the file, and ADDRESS in place of the proxy's own.
	command string
	// showsLimits says that the client of an allowed request gets the rate-limit headers.
	showsLimits bool
}

var otherProxies = []otherProxy{
	{"nginx.conf", "nginx -e stderr -p DIR -c nginx.conf", true},
	{"traefik-dynamic.yml", "traefik --global.checknewversion=false --entrypoints.web.address=ADDRESS --providers.file.filename=DIR/traefik-dynamic.yml", false},
	{"Caddyfile", "caddy run --config DIR/Caddyfile", true},
}

// start runs the proxy on its example, with only the ports changed, and returns its URL.
func (p otherProxy) start(t *testing.T, authd, backend string) string {
	dir := t.TempDir()
	address := freeAddress(t)
	example, err := os.ReadFile(filepath.Join(repository, "hcl-examples/decisions", p.file))
	testutil.Must(t, err)
	ports := strings.NewReplacer(":8000", strings.TrimPrefix(address, "127.0.0.1"), "127.0.0.1:8081", authd, "127.0.0.1:9000", backend)
	testutil.Must(t, os.WriteFile(filepath.Join(dir, p.file), []byte(ports.Replace(string(example))), 0o600))

	words := strings.Fields(strings.NewReplacer("DIR", dir, "ADDRESS", address).Replace(p.command))
	cmd := exec.Command(words[0], words[1:]...)
	cmd.Env = append(os.Environ(), "XDG_CONFIG_HOME="+dir, "XDG_DATA_HOME="+dir)
	log := new(logBuffer)
	cmd.Stdout = log
	cmd.Stderr = log
	testutil.Must(t, cmd.Start())
	t.Cleanup(func() {
		// Caddy and Traefik wait for a connection that has had no request yet.
		httpClient.CloseIdleConnections()
		_ = cmd.Process.Signal(syscall.SIGTERM)
		_ = cmd.Wait() // its exit code says nothing about authd
		if text := log.String(); t.Failed() {
			t.Logf("the log of %s ends:\n%s", words[0], text[max(0, len(text)-2000):])
		}
	})
	url := "http://" + address
	testutil.Eventually(t, words[0]+" asks authd", func() bool { return send(http.MethodGet, url+"/api/x", "").status == http.StatusUnauthorized })
	return url
}

func TestRealProxiesAskAuthd(t *testing.T) {
	var limited atomic.Int64
	backend := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasPrefix(r.URL.Path, "/hundred/") {
			limited.Add(1)
		}
		_, _ = fmt.Fprintf(w, "%s user=%s roles=%s credential=%s", r.Method, r.Header.Get("X-Authd-User"), r.Header.Get("X-Authd-Roles"), r.Header.Get("Authorization"))
	}))
	t.Cleanup(backend.Close)
	all, addresses := startDecidingCluster(t, fmt.Sprintf(`
user "alice" {
  roles  = ["gold"]
  tokens = ["alice-token"]
}
route "api" {
  forward = false
  match { path_prefix = "/api/" }
}
route "open" {
  forward = false
  match { path_prefix = "/open/" }
  auth { required = false }
}
route "hundred" {
  url = %q
  match { path_prefix = "/hundred/" }
}
rule "ping" {
  when   = "path == '/api/ping'"
  action = "respond"
}
quota "rate-limit" "hundred" {
  path     = "hundred/"
  rate     = 100
  interval = "1d"
  group_by = "entity_then_ip"
}
quota_config { enable_rate_limit_response_headers = true }`, backend.URL))
	alice := bearer("alice-token")

	urls := []string{"http://" + all[0].proxyAddress}
	for i, p := range otherProxies {
		url := p.start(t, addresses[i], backend.Listener.Addr().String())
		urls = append(urls, url)
		t.Run(p.file, func(t *testing.T) {
			forged := []string{"X-Authd-User", "root", "X-Authd-Roles", "admin", "X-Original-URI", "/open/x", "X-Forwarded-Uri", "/open/x"}
			testutil.Equal(t, "alice's request", send(http.MethodPost, url+"/api/x?a=1", "body", append(forged, alice...)...).String(), "200 POST user=alice roles=gold credential=")
			testutil.Equal(t, "an anonymous request", send(http.MethodGet, url+"/open/x", "", forged...).String(), "200 GET user= roles= credential=")
			refused := send(http.MethodGet, url+"/api/x", "", forged...)
			wantStatuses(t, []int{401, 404, 403}, refused, send(http.MethodGet, url+"/nowhere", "", alice...), send(http.MethodGet, url+"/api/ping", ""))
			wantContains(t, refused.header.Get("WWW-Authenticate"), "realm")

			all[i].write(http.MethodPut, fmt.Sprint("quotas/rate-limit/one", i), fmt.Sprintf(`{"path": "api/%d/", "rate": 1, "interval": "1d"}`, i))
			allowed := send(http.MethodGet, fmt.Sprintf("%s/api/%d/", url, i), "", alice...)
			refused = send(http.MethodGet, fmt.Sprintf("%s/api/%d/", url, i), "", alice...)
			wantStatuses(t, []int{200, 429}, allowed, refused)
			testutil.Equal(t, "an allow shows the limit", strings.Contains(allowed.header.Get("RateLimit"), ";r=0"), p.showsLimits)
			wantContains(t, refused.header.Get("Retry-After"), "86")
		})
	}

	statuses := atOnce(600, func(i int) reply { return send(http.MethodGet, urls[i%len(urls)]+"/hundred/x", "", alice...) })
	if !maps.Equal(statuses, map[int]int{200: 100, 429: 500}) || limited.Load() != 100 {
		t.Errorf("600 requests against a limit of 100 got %v, and %d reached the backend", statuses, limited.Load())
	}
}
