//go:build external

package audit

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/testutil"
)

// openSearchHome makes a home directory in which OpenSearch may write, and returns it with the JDK's home.
func openSearchHome(t *testing.T) (home, javaHome string) {
	program, err := exec.LookPath("opensearch")
	testutil.Must(t, err)
	script, err := filepath.EvalSymlinks(program)
	testutil.Must(t, err)
	installed := filepath.Dir(filepath.Dir(script))
	// Another user cannot enter a test's own directory.
	home, err = os.MkdirTemp("", "opensearch")
	testutil.Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(home) })
	for _, name := range []string{"bin", "config"} {
		testutil.Must(t, os.CopyFS(filepath.Join(home, name), os.DirFS(filepath.Join(installed, name))))
	}
	for _, name := range []string{"agent", "lib", "modules"} {
		testutil.Must(t, os.Symlink(filepath.Join(installed, name), filepath.Join(home, name)))
	}
	for _, name := range []string{"logs", "plugins", "tmp"} {
		testutil.Must(t, os.Mkdir(filepath.Join(home, name), 0o700))
	}
	return home, filepath.Join(filepath.Dir(program), "../lib/jvm")
}

// startOpenSearch returns the URL of a server of one node, from conda-forge's package.
func startOpenSearch(t *testing.T) string {
	const nobody = 65534
	home, javaHome := openSearchHome(t)
	dir := home + "/logs"
	server := exec.Command(home+"/bin/opensearch", "-Enetwork.host=127.0.0.1", "-Ehttp.port=0", "-Etransport.port=0",
		"-Ediscovery.type=single-node", "-Enode.portsfile=true", "-Ecluster.routing.allocation.disk.threshold_enabled=false")
	server.Dir = home
	server.Env = append(os.Environ(), "OPENSEARCH_JAVA_HOME="+javaHome, "OPENSEARCH_TMPDIR="+home+"/tmp", "TMPDIR="+home+"/tmp",
		"OPENSEARCH_JAVA_OPTS=-Xms256m -Xmx256m -XX:TieredStopAtLevel=1 -XX:-AlwaysPreTouch")
	server.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	// OpenSearch must not run as root.
	if os.Geteuid() == 0 {
		server.SysProcAttr.Credential = &syscall.Credential{Uid: nobody, Gid: nobody}
		testutil.Must(t, filepath.WalkDir(home, func(path string, _ fs.DirEntry, err error) error {
			return errors.Join(err, os.Lchown(path, nobody, nobody))
		}))
	}
	output := new(received)
	server.Stdout = output
	server.Stderr = output
	testutil.Must(t, server.Start())
	exited := make(chan struct{})
	go func() {
		_ = server.Wait()
		close(exited)
	}()
	t.Cleanup(func() {
		_ = syscall.Kill(-server.Process.Pid, syscall.SIGKILL)
		<-exited
	})
	for deadline := time.After(5 * time.Minute); ; {
		if address, _ := os.ReadFile(dir + "/http.ports"); len(address) > 0 {
			return "http://" + strings.Fields(string(address))[0]
		}
		select {
		case <-time.After(100 * time.Millisecond):
		case <-exited:
			t.Fatalf("OpenSearch exited:\n%s", output)
		case <-deadline:
			t.Fatalf("OpenSearch did not start:\n%s", output)
		}
	}
}

func callOpenSearch(t *testing.T, method, url, body string) []byte {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, url, strings.NewReader(body))
	testutil.Must(t, err)
	request.Header.Set("Content-Type", "application/json")
	response, err := http.DefaultClient.Do(request)
	testutil.Must(t, err)
	defer func() { _ = response.Body.Close() }()
	answer, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode != http.StatusOK {
		t.Fatalf("%s %s: %d %s %v", method, url, response.StatusCode, answer, err)
	}
	return answer
}

// export returns the documents of an index, newest first.
func export(t *testing.T, index string) (text string) {
	callOpenSearch(t, http.MethodPost, index+"/_refresh", "")
	var result struct {
		Hits struct {
			Hits []struct {
				Source json.RawMessage `json:"_source"`
			}
		}
	}
	testutil.Must(t, json.Unmarshal(callOpenSearch(t, http.MethodGet, index+"/_search?size=1000&sort=seq:desc", ""), &result))
	for _, hit := range result.Hits.Hits {
		text += string(hit.Source) + "\n"
	}
	return text
}

func TestRealOpenSearchTakesEveryEntry(t *testing.T) {
	url := startOpenSearch(t)
	callOpenSearch(t, http.MethodGet, url+"/_cluster/health?wait_for_status=yellow&timeout=2m", "")
	const device = "audit \"http\" \"search\" {\nurl = %q\nformat = \"elasticsearch\"\ngzip = true\ntimeout = \"2m\"\n}"
	// The same field is a number and then a text, which a dynamic mapping refuses.
	writeQuotas := func(l *testLog) {
		for _, body := range []string{`{"interval":60}`, `{"interval":"1m"}`} {
			input, err := schema.ParseJSON([]byte(body))
			testutil.Must(t, err)
			testutil.Must(t, l.End(&AdminCall{Request: httptest.NewRequest(http.MethodPut, "/?a&b", nil), Input: input}))
		}
		l.emit(10)
		l.awaitShipped()
	}
	wantAll := func(l *testLog, entries int, index string) {
		t.Helper()
		if v := l.verifyWith(func(v *Verifier) { v.Unordered = true }, export(t, index)); v.FaultCount > 0 || v.Entries != entries || v.Repeats > 0 {
			t.Errorf("%s has %d entries, %d repeats and the faults %q", index, v.Entries, v.Repeats, v.Faults)
		}
	}

	dir := t.TempDir()
	l := openLog(t, dir, device, url)
	writeQuotas(l)
	if s := l.Stats()[0]; s.SetAside != 1 || !strings.Contains(l.logged.String(), "mapper_parsing_exception") {
		t.Fatalf("without the template: %+v\n%s", s, l.logged.String())
	}

	template := regexp.MustCompile(`(?s)_index_template/authd-audit[^']*'[^']*' -d '(.*?)'`).FindStringSubmatch(read(t, "../../../website/docs/reference/audit-collectors.md"))
	if template == nil {
		t.Fatal("the manual has no index template")
	}
	callOpenSearch(t, http.MethodPut, url+"/_index_template/authd-audit", template[1])
	l.reload(device, url+"/authd-audit-2")
	if resent, err := l.Resend(t.Context(), "search"); err != nil || resent != (Resent{Delivered: 1}) {
		t.Fatalf("resending gave %+v, %v", resent, err)
	}
	writeQuotas(l)
	wantAll(l, 25, url+"/authd-audit*")

	// A blocked index is an outage, and a lost cursor makes no second copy.
	callOpenSearch(t, http.MethodPut, url+"/authd-audit-2/_settings", `{"index.blocks.write":true}`)
	l.emit(5)
	l.await("the block shows", func(s DeviceStats) bool { return strings.Contains(fmt.Sprint(s.Err), "cluster_block_exception") })
	callOpenSearch(t, http.MethodPut, url+"/authd-audit-2/_settings", `{"index.blocks.write":false}`)
	l.Close()
	testutil.Must(t, os.Remove(dir+"/search.device/"+cursorFile))
	l = openLog(t, dir, device, url+"/authd-audit-2")
	l.awaitShipped()
	wantAll(l, 30, url+"/authd-audit-2")
	testutil.Equal(t, "set aside", l.Stats()[0].SetAside, 0)
}
