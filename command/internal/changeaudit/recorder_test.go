package changeaudit

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/encryption"
	"github.com/authd-proxy/authd/internal/observe/audit"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

// process is one run of a node whose audit log is in dir.
type process struct {
	*testing.T
	*Recorder
	dir   string
	state *policy.State
}

func startProcess(t *testing.T, dir string, state *policy.State) *process {
	files, err := config.Parse("node.hcl", fmt.Appendf(nil, `audit "file" "f" { path = %q }`, filepath.Join(dir, "audit.log")))
	testutil.Must(t, err)
	log := audit.New("n1", hclog.NewNullLogger())
	testutil.Must(t, log.Open(dir, new(encryption.Keyring), func() []byte { return []byte("salt") }))
	commit, err := log.Prepare(files.Settings.Audit)
	testutil.Must(t, err)
	testutil.Must(t, commit())
	p := &process{t, New(log, hclog.NewNullLogger()), dir, state}
	p.OnView(&policy.View{State: state})
	p.Start(dir)
	t.Cleanup(p.stop)
	return p
}

func emptyState() *policy.State { return policy.AtLevel(policy.NewState(), policy.HistoryLevel) }

func (p *process) stop() {
	p.Close(context.Background())
	p.log.Close()
}

// commit applies objects in the name of a process, and tells the Recorder nothing.
func (p *process) commit(process string, objects ...policy.Object) *policy.Revision {
	command := policy.Command{Origin: policy.Origin{Node: "n1", Process: process}}
	for _, object := range objects {
		command.Changes = append(command.Changes, policy.Put(object))
	}
	state, result := p.state.Apply(command)
	if result.Err != nil {
		p.Fatal(result.Err)
	}
	p.state = state
	return policy.RevisionMade(result)
}

func (p *process) write(process string, objects ...policy.Object) {
	revision := p.commit(process, objects...)
	p.OnRevision(revision, p.state)
	p.OnView(&policy.View{State: p.state})
}

type change struct {
	Name, Diff string
	Truncated  bool
}

// recorded stops the process, and returns what the node has recorded so far.
func (p *process) recorded() (names string, changes []change) {
	p.stop()
	path := filepath.Join(p.dir, "audit.log")
	// A log that is closed on a busy machine leaves entries in its spool, for the next process to deliver.
	next := startProcess(p.T, p.dir, emptyState())
	testutil.Eventually(p.T, "the spool is delivered", func() bool { return next.log.Stats()[0].Backlog == 0 })
	next.stop()
	text, err := os.ReadFile(path)
	testutil.Must(p.T, err)
	for line := range strings.Lines(string(text)) {
		var entry struct {
			Event  string
			Change change
		}
		testutil.Must(p.T, json.Unmarshal([]byte(line), &entry))
		if entry.Event == "policy_change" {
			names += entry.Change.Name + " "
			changes = append(changes, entry.Change)
		}
	}
	return names, changes
}

func user(name string) policy.Object { return &policy.User{Name: name} }

func TestEachObjectGetsOneEntryEvenWithoutAHistory(t *testing.T) {
	t.Parallel()
	p := startProcess(t, t.TempDir(), emptyState())
	p.write("another node", &policy.ProxyConfig{HistoryRevisions: new(uint32(0))})
	var users []policy.Object
	var want string
	for i := range batchSize + 1 {
		users = append(users, user(fmt.Sprint("u", i)))
		want += fmt.Sprint("u", i, " ")
	}
	p.write(p.id, users...)
	names, _ := p.recorded()
	testutil.Equal(t, "the entries", names, want)
}

func TestARevisionThatWasMissedIsRecordedOnce(t *testing.T) {
	t.Parallel()
	first := startProcess(t, t.TempDir(), emptyState())
	first.write(first.id, user("seen"))
	first.commit(first.id, user("in-a-snapshot"))
	first.write("another node", user("elsewhere"))
	first.stop()
	first.commit(first.id, user("after-a-crash"))

	second := startProcess(t, first.dir, first.state)
	second.stop()
	names, _ := startProcess(t, first.dir, first.state).recorded()
	testutil.Equal(t, "the entries", names, "seen in-a-snapshot after-a-crash ")
}

func TestALongDifferenceIsCutAndAListThatMayHoldTokensIsMasked(t *testing.T) {
	t.Parallel()
	p := startProcess(t, t.TempDir(), emptyState())
	addresses := &policy.List{Name: "addresses", Match: "ip"}
	for i := range 1000 {
		addresses.Entries = append(addresses.Entries, fmt.Sprintf("10.0.%d.%d", i/200, i%200))
	}
	p.write(p.id, addresses, &policy.List{Name: "unused", Entries: []string{"s3cret"}})
	_, changes := p.recorded()
	if long := changes[0]; !long.Truncated || !strings.Contains(long.Diff, "10.0.0.1") || !strings.HasSuffix(long.Diff, "authd history show 1\n") || len(long.Diff) > 4200 {
		t.Errorf("the long difference is %+v", long)
	}
	if unused := changes[1].Diff; !strings.Contains(unused, `entries = ["__keep__"]`) {
		t.Errorf("the unused list shows as\n%s", unused)
	}
}
