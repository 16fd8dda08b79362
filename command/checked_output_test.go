package command

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/authd-proxy/authd/command/internal/api/apitest"
)

type fullDisk struct{ written bool }

func (d *fullDisk) Write([]byte) (int, error) {
	d.written = true
	return 0, syscall.ENOSPC
}

func TestEveryCommandFailsIfItCannotWriteItsOutput(t *testing.T) {
	t.Parallel()
	env := map[string]string{"AUTHD_ADDR": apitest.Start(t).URL, "AUTHD_TOKEN": apitest.RootToken}
	policyFile := filepath.Join(t.TempDir(), "policy.hcl")
	if err := os.WriteFile(policyFile, []byte(`user "a" {}`), 0o600); err != nil {
		t.Fatal(err)
	}
	// run reports whether the command got as far as its output.
	run := func(stdin string, args ...string) bool {
		var disk fullDisk
		var stderr strings.Builder
		code := process{t.Context(), strings.NewReader(stdin), &disk, &stderr, func(name string) string { return env[name] }}.run(args)
		if disk.written && (code != exitUsage || !strings.Contains(stderr.String(), syscall.ENOSPC.Error())) {
			t.Errorf("%q exits with %d, and prints %q", args, code, &stderr)
		}
		return disk.written
	}
	for _, c := range []struct{ line, stdin string }{
		{line: "export"}, {line: "audit keys"}, {line: "operator keygen"}, {line: "-version"}, {line: "status -format=json"},
		{line: "validate " + policyFile}, {line: "apply " + policyFile}, {line: "operator raft snapshot save -"},
		{line: "import htpasswd -", stdin: "a:{PLAIN}b"}, {line: "import vmauth -", stdin: "users: []"},
		{line: "import haproxy-userlist -", stdin: "userlist l\nuser a insecure-password b"},
		{line: "user write x"}, {line: "namespace write x"}, {line: "backend write x urls=http://127.0.0.1:1"},
		{line: "route write x backend=x"}, {line: "quota write x rate=1"}, {line: "quota patch x rate=2"},
		{line: "list write x"}, {line: "list add x a"}, {line: "map write x"}, {line: "map set x a b"},
		{line: "quota explain GET /"}, {line: "key create x -field=key"}, {line: "token create"}, {line: "user delete a"},
	} {
		if !run(c.stdin, strings.Fields(c.line)...) {
			t.Errorf("%q wrote nothing", c.line)
		}
	}
	for _, c := range commands() {
		args := strings.Fields(c.name)
		if !run("", append(args, "-help")...) {
			t.Errorf("%s has no help", c.name)
		}
		// An operator's commands stop nodes, or write a file of this name.
		if strings.HasPrefix(c.name, "operator") && c.name != "operator raft list-peers" {
			continue
		}
		for c.checkCount(args[len(strings.Fields(c.name)):]) != nil {
			args = append(args, "x")
		}
		run("", args...)
	}
}
