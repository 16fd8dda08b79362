package command

import (
	"context"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/authd-proxy/authd/internal/api/apitest"
)

// TestScripts runs each script against a node of its own. In a script,
//
//	authd [<FILE] ARGS...     must exit with 0
//	exits CODE [<FILE] ARGS...
//	keep NAME                 puts the last standard output in a variable
func TestScripts(t *testing.T) {
	t.Parallel()
	testscript.Run(t, testscript.Params{
		Dir: filepath.Join("testdata", "script"),
		Setup: func(env *testscript.Env) error {
			node := apitest.Start(env.T().(testing.TB))
			env.Setenv("AUTHD_ADDR", node.URL)
			env.Setenv("AUTHD_TOKEN", apitest.RootToken)
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"authd": func(ts *testscript.TestScript, _ bool, args []string) { runInScript(ts, exitOK, args) },
			"exits": func(ts *testscript.TestScript, _ bool, args []string) {
				code, err := strconv.Atoi(args[0])
				ts.Check(err)
				runInScript(ts, code, args[1:])
			},
			"keep": func(ts *testscript.TestScript, _ bool, args []string) { ts.Setenv(args[0], ts.ReadFile("stdout")) },
		},
	})
}

func runInScript(ts *testscript.TestScript, want int, args []string) {
	var stdin string
	if len(args) > 0 && strings.HasPrefix(args[0], "<") {
		stdin, args = ts.ReadFile(args[0][1:]), args[1:]
	}
	p := process{context.Background(), strings.NewReader(stdin), ts.Stdout(), ts.Stderr(), ts.Getenv}
	if code := p.run(args); code != want {
		ts.Fatalf("exit code %d, want %d", code, want)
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
