package filesync

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/policy"
)

// rewrite writes files into dir, given as names and texts in turn, and loads dir as a node does.
func rewrite(t *testing.T, dir string, files ...string) *config.Files {
	t.Helper()
	for i := 0; i < len(files); i += 2 {
		if err := os.WriteFile(filepath.Join(dir, files[i]), []byte(files[i+1]), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	loaded, err := config.LoadExisting([]string{dir})
	if err != nil {
		t.Fatal(err)
	}
	return loaded
}

// mustRefuse checks that neither reload_interval nor a start writes files, and that both give the cause.
func (n *testNode) mustRefuse(files *config.Files, cause string) {
	n.Helper()
	version := n.cluster.state.Version()
	if _, err := n.syncer.Poll(files); err == nil || !strings.Contains(err.Error(), cause) {
		n.Errorf("the reload gave %v", err)
	}
	n.log.Reset()
	n.start(files)
	if !strings.Contains(n.log.String(), cause) || n.cluster.state.Version() != version {
		n.Errorf("the start changed the policy, or did not give the cause: %s", &n.log)
	}
}

const officeRoute = "route \"r\" {\nurl = \"http://a\"\nip_filter { allow = file(\"office.txt\") }\n}\n"

func TestAListFileThatBecomesEmptyChangesNothing(t *testing.T) {
	n := bootstrap(t, "")
	dir := t.TempDir()
	n.reloadFiles(rewrite(t, dir, "a.hcl", officeRoute, "office.txt", "10.0.0.1\n"))
	emptied := rewrite(t, dir, "office.txt", "")
	n.mustRefuse(emptied, "office.txt is empty")
	if _, err := n.syncer.Reload(emptied); err == nil {
		t.Error("a reload that was asked for took the empty list")
	}
}

func TestANewClusterRefusesAnEmptyListFile(t *testing.T) {
	syncer, _ := New(&machine{policy.NewState()}, "", nil, hclog.NewNullLogger()) // it reads nothing without a directory
	err := syncer.Start(t.Context(), rewrite(t, t.TempDir(), "a.hcl", officeRoute, "office.txt", ""))
	if err == nil || !strings.Contains(err.Error(), "office.txt is empty") {
		t.Errorf("got %v", err)
	}
}

func TestAnUnchangedBlockOnlyGetsAWarning(t *testing.T) {
	n := bootstrap(t, "")
	dir := t.TempDir()
	text := "user \"a\" { tokens = [007123] }\nuser \"b\" { password_hash = \"$2a$04$" + strings.Repeat("a", 52) + "\" }\n"
	// The first release had no objections.
	accepted := rewrite(t, dir, "a.hcl", text)
	for i := range accepted.Blocks {
		accepted.Blocks[i].Objections = nil
	}
	n.reloadFiles(accepted)

	n.start(rewrite(t, dir, "b.hcl", "quota \"rate-limit\" \"q\" { rate = 1 }"))
	if log := n.log.String(); n.cluster.rates() != "q=1" || !strings.Contains(log, "double quotes") || !strings.Contains(log, "cut short") {
		t.Errorf("the quotas are %q, and the log is %s", n.cluster.rates(), log)
	}
	n.mustRefuse(rewrite(t, dir, "a.hcl", strings.Replace(text, "007123", "007124", 1)), "double quotes")
}

func TestAPolicyFileThatBecomesEmptyDeletesNothing(t *testing.T) {
	n := bootstrap(t, "")
	dir := t.TempDir()
	n.reloadFiles(rewrite(t, dir, "a.hcl", "quota \"rate-limit\" \"q\" { rate = 1 }", "always-empty.hcl", ""))
	n.mustRefuse(rewrite(t, dir, "a.hcl", "\n"), "a.hcl is empty")
	n.reloadFiles(rewrite(t, dir, "a.hcl", "# no quotas\n"))
	if rates := n.cluster.rates(); rates != "" {
		t.Errorf("the quotas are %q", rates)
	}
}

func TestAReloadThatIsAskedForAppliesAnEmptyFile(t *testing.T) {
	n := bootstrap(t, "")
	dir := t.TempDir()
	n.reloadFiles(rewrite(t, dir, "a.hcl", `quota "rate-limit" "q" { rate = 1 }`))
	emptied := rewrite(t, dir, "a.hcl", "")
	n.mustRefuse(emptied, "a.hcl is empty")
	n.reloadFiles(emptied)
	if rates := n.cluster.rates(); rates != "" {
		t.Errorf("the quotas are %q", rates)
	}
}

func TestAReloadWarnsOfAShortenedListOfTokens(t *testing.T) {
	n := bootstrap(t, "")
	dir := t.TempDir()
	n.reloadFiles(rewrite(t, dir, "a.hcl", `user "a" { tokens = ["old", "new"] }`))
	n.reloadFiles(rewrite(t, dir, "a.hcl", `user "a" { tokens = ["__keep__"] }`))
	if log := n.log.String(); !strings.Contains(log, "named tokens") {
		t.Errorf("the log is %s", log)
	}
}
