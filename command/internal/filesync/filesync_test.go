package filesync

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/encryption"
	"github.com/authd-proxy/authd/internal/policy"
)

// machine is the policy's state machine with no Raft before it.
type machine struct{ state *policy.State }

func (m *machine) View() *policy.View { return &policy.View{State: m.state} }
func (m *machine) IsLeader() bool     { return true }

func (m *machine) Write(_ context.Context, command policy.Command) (result policy.Result, _ error) {
	m.state, result = m.state.Apply(command)
	return result, nil
}

// rates reads as "a=1 b=2".
func (m *machine) rates() string {
	var rates []string
	for q := range policy.All[*policy.RateLimit](m.state) {
		rates = append(rates, fmt.Sprintf("%s=%v", q.Name, q.Rate))
	}
	return strings.Join(rates, " ")
}

type testNode struct {
	*testing.T
	cluster *machine
	dir     string
	log     bytes.Buffer
	syncer  *Syncer
}

// filesWith has a user, and a quota for each of rates.
func filesWith(t *testing.T, rates string) *config.Files {
	text := "user \"u\" { password_hash = \"$2a$04$" + strings.Repeat("a", 53) + "\" }\n"
	for rate := range strings.FieldsSeq(rates) {
		name, value, _ := strings.Cut(rate, "=")
		text += fmt.Sprintf("quota \"rate-limit\" %q {\npath = %[1]q\nrate = %s\n}\n", name, value)
	}
	return parse(t, text)
}

func parse(t *testing.T, text string) *config.Files {
	files, err := config.Parse("policy.hcl", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return files
}

func bootstrap(t *testing.T, rates string) *testNode {
	return (&testNode{T: t, cluster: &machine{policy.NewState()}}).join(rates)
}

func (n *testNode) join(rates string) *testNode {
	other := &testNode{T: n.T, cluster: n.cluster, dir: n.TempDir()}
	other.start(filesWith(n.T, rates))
	return other
}

func (n *testNode) start(files *config.Files) {
	var err error
	n.syncer, err = New(n.cluster, n.dir, new(encryption.Keyring), hclog.New(&hclog.LoggerOptions{Output: &n.log}))
	if err == nil {
		err = n.syncer.Start(n.Context(), files)
	}
	if err != nil {
		n.Fatal(err)
	}
}

func (n *testNode) restart(rates string) { n.start(filesWith(n.T, rates)) }

func (n *testNode) reload(rates string) { n.reloadFiles(filesWith(n.T, rates)) }

func (n *testNode) reloadFiles(files *config.Files) {
	commit, err := n.syncer.Reload(files)
	if err == nil {
		err = commit(n.Context())
	}
	if err != nil {
		n.Fatal(err)
	}
}

func (n *testNode) apiWrites(rate string) {
	n.cluster.state, _ = n.cluster.state.Apply(policy.Command{Changes: []policy.Change{policy.Put(filesWith(n.T, rate).Blocks[1].Object)}})
}

func (n *testNode) apiDeletes(name string) {
	n.cluster.state, _ = n.cluster.state.Apply(policy.Command{Changes: []policy.Change{policy.Delete(policy.Ref{Kind: policy.KindRateLimit, Name: name})}})
}

func (n *testNode) want(rates string, logged ...string) {
	n.Helper()
	if got := n.cluster.rates(); got != rates {
		n.Errorf("the cluster has %q, want %q", got, rates)
	}
	for _, text := range logged {
		if !strings.Contains(n.log.String(), text) {
			n.Errorf("%q is missing from the log:\n%s", text, &n.log)
		}
	}
}

func TestAJoinerAppliesNothingAndSaysHowItDiffers(t *testing.T) {
	joiner := bootstrap(t, "a=1 b=1").join("a=2 c=1")
	joiner.want("a=1 b=1", "another version", "only in the files", "only in the cluster")
	joiner.reload("a=2 c=1 d=1")
	joiner.want("a=1 b=1 d=1")
}

func TestNeitherRestartNorReloadUndoesTheAPI(t *testing.T) {
	n := bootstrap(t, "a=1 b=1 c=1")
	n.apiWrites("a=5")
	n.apiDeletes("b")
	n.restart("a=1 b=1 c=1")
	n.want("a=5 c=1")
	n.reload("a=1 b=1 d=1")
	n.want("a=5 d=1")
}

func TestAnEditWinsOnReloadButNotAtAStart(t *testing.T) {
	n := bootstrap(t, "a=1 b=1")
	n.apiWrites("a=5")
	n.restart("a=2 b=2")
	n.want("a=5 b=2", "skipped a block")
	n.reload("a=3 b=2")
	n.want("a=3 b=2")
}

func TestAnEditRolledOverThreeNodesAppliesOnce(t *testing.T) {
	first := bootstrap(t, "a=1")
	second := first.join("a=1")
	third := first.join("a=1")
	first.reload("a=2")
	first.apiWrites("a=5")
	second.reload("a=2")
	third.restart("a=2")
	first.want("a=5")
}

func TestARejectedReloadChangesNothingAndIsNotRemembered(t *testing.T) {
	n := bootstrap(t, "a=1")
	const edit = "quota \"rate-limit\" \"a\" { rate = 2 }\n"
	_, err := n.syncer.Reload(parse(t, edit+`route "r" { backend = "gone" }`))
	if err == nil || !strings.Contains(err.Error(), `policy.hcl:2: route "r": backend: backend "gone" does not exist`) {
		t.Errorf("got %v", err)
	}
	n.want("a=1")
	n.reloadFiles(parse(t, edit))
	n.want("a=2")
}

func TestAnUnchangedPasswordIsNotAChange(t *testing.T) {
	const user = `user "alice" { password = "hunter2" }`
	n := &testNode{T: t, cluster: &machine{policy.NewState()}, dir: t.TempDir()}
	n.start(parse(t, user))
	before := n.cluster.state
	n.start(parse(t, user))
	n.reloadFiles(parse(t, user))
	if n.cluster.state != before {
		t.Error("the policy changed")
	}

	// Nor is it after a snapshot of another cluster, with another salt, is restored.
	n.cluster.state = bootstrap(t, "a=1").cluster.state
	n.reloadFiles(parse(t, user))
	if policy.Get[*policy.User](n.cluster.state, "alice") != nil {
		t.Error("the reload wrote a block that had not changed")
	}
}

func TestAStateFileThatCannotBeReadIsAnError(t *testing.T) {
	for text, want := range map[string]string{`{"format":2}`: "upgrade this node", `{"form`: "is damaged"} {
		dir := t.TempDir()
		if err := os.WriteFile(filepath.Join(dir, stateFile), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := New(nil, dir, new(encryption.Keyring), hclog.NewNullLogger()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v", text, err)
		}
	}
}

func TestAReloadWarnsOfTheUsageThatItDiscards(t *testing.T) {
	const monthly = "quota \"rate-limit\" \"a\" {\nrate = 1\nperiod = \"month\"\ngroup_by = %q\n}\n"
	n := bootstrap(t, "a=1")
	n.reloadFiles(parse(t, fmt.Sprintf(monthly, "ip")))
	n.reloadFiles(parse(t, fmt.Sprintf(monthly, "none")))
	n.want("a=1", "a change of group_by discards")
}
