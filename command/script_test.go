package command

import (
	"context"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/authd-proxy/authd/command/internal/api/apitest"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/settings"
)

// TestScripts runs each script against a node of its own. In a script,
//
//	authd [<FILE] ARGS...     must exit with 0
//	exits CODE [<FILE] ARGS...
//	keep NAME                 puts the last standard output in a variable
//	visit CLIENT STATUS...    sends a proxied request from that address for each status that it expects
func TestScripts(t *testing.T) {
	t.Parallel()
	backend := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	t.Cleanup(backend.Close)
	testscript.Run(t, testscript.Params{
		Dir: filepath.Join("testdata", "script"),
		Setup: func(env *testscript.Env) error {
			node := apitest.Start(env.T().(testing.TB))
			loopback := schema.Networks{{Prefix: netip.MustParsePrefix("127.0.0.0/8")}}
			err := node.Proxy.Listen([]settings.Listener{{Name: "test", Address: "127.0.0.1:0", TrustedProxies: loopback}})
			env.Setenv("PROXY", "http://"+node.Proxy.Addresses()["test"])
			env.Setenv("BACKEND", backend.URL)
			env.Setenv("AUTHD_ADDR", node.URL)
			env.Setenv("AUTHD_TOKEN", apitest.RootToken)
			return err
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"authd": func(ts *testscript.TestScript, _ bool, args []string) { runInScript(ts, exitOK, args) },
			"exits": func(ts *testscript.TestScript, _ bool, args []string) {
				code, err := strconv.Atoi(args[0])
				ts.Check(err)
				runInScript(ts, code, args[1:])
			},
			"visit": visit,
			"keep":  func(ts *testscript.TestScript, _ bool, args []string) { ts.Setenv(args[0], ts.ReadFile("stdout")) },
		},
	})
}

func runInScript(ts *testscript.TestScript, want int, args []string) {
	var stdin string
	if len(args) > 0 && strings.HasPrefix(args[0], "<") {
		stdin = ts.ReadFile(args[0][1:])
		args = args[1:]
	}
	p := process{context.Background(), strings.NewReader(stdin), ts.Stdout(), ts.Stderr(), ts.Getenv}
	if code := p.run(args); code != want {
		ts.Fatalf("exit code %d, want %d", code, want)
	}
}

func visit(ts *testscript.TestScript, _ bool, args []string) {
	for i, want := range args[1:] {
		request, err := http.NewRequest(http.MethodGet, ts.Getenv("PROXY"), nil)
		ts.Check(err)
		request.Header.Set("X-Forwarded-For", args[0])
		response, err := http.DefaultTransport.RoundTrip(request)
		ts.Check(err)
		ts.Check(response.Body.Close())
		if strconv.Itoa(response.StatusCode) != want {
			ts.Fatalf("request %d got %d, want %s", i+1, response.StatusCode, want)
		}
	}
}

// offline runs a command line that needs no node.
func offline(args ...string) (code int, output string) {
	var out strings.Builder
	code = process{context.Background(), strings.NewReader(""), &out, &out, func(string) string { return "" }}.run(args)
	return code, out.String()
}

func TestEveryCommandHasHelpAndIsInTheManual(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile(filepath.Join("..", "website", "docs", "reference", "cli.md"))
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range commands() {
		code, help := offline(append(strings.Fields(c.name), "-h")...)
		if _, example, _ := strings.Cut(help, "Example:\n"); code != exitOK || !strings.Contains(example, "authd "+c.name) {
			t.Errorf("%s -h exits with %d and prints no example:\n%s", c.name, code, help)
		}
		if !strings.Contains(string(page), "`"+c.name+"`") && !strings.Contains(string(page), "`"+c.name+" ") {
			t.Errorf("reference/cli.md does not name `%s`", c.name)
		}
	}
}
