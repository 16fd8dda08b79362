package e2e

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

var historySeed = flag.Uint64("history-seed", 1, "the seed of the random changes that are rolled back")

const firstPolicy = `
namespace "acme" {}
backend "b0" { urls = ["http://u:s3cret-first@127.0.0.1:1"] }
route "r0" { backend = "b0" }
user "u0" {
  password = "s3cret-password"
  tokens   = ["s3cret-0"]
}
list "keys" { entries = ["s3cret-entry"] }
rule "keys" {
  when   = "headers['X-Api-Key'] in lists.keys"
  action = "deny"
}
quota "rate-limit" "q0" { rate = 1000 }
`

// changeRun makes random changes to a cluster.
type changeRun struct {
	*testing.T
	all    nodes
	random *rand.Rand
	// secrets counts the secrets so far, which are "s3cret-0" and so on.
	secrets int
	// seeded is 1 if the first policy made a revision, and else 0.
	seeded int
	// killed has the nodes that may have repeated audit entries.
	killed map[string]bool
	// shown gathers all the text that must hold no secret.
	shown strings.Builder
}

type revision struct {
	Revision, Undoes      uint64
	Author, Node, Message string
	Objects               []struct{ Kind, Name string }
}

func TestRandomChangesRollBackToTheFirstPolicy(t *testing.T) {
	t.Parallel()
	r := &changeRun{T: t, all: newCluster(t, 3, firstPolicy), random: rand.New(rand.NewPCG(*historySeed, 0)), killed: map[string]bool{}}
	t.Logf("-history-seed=%d", *historySeed)
	for _, n := range r.all {
		n.writeConfig("audit.hcl", `audit "file" "f" { path = "../audit.log" }`)
	}
	r.all.start()
	r.awaitHistory()
	first := storedObjects(t, r.backUp())
	wantContains(t, first, "s3cret-first", "s3cret-entry", "$argon2")
	r.applyAsOwner()

	steps := slices.Repeat([]func(){r.write, r.write, r.write, r.remove, r.editEntries, r.apply, r.reload, r.undoAny, r.issueKey}, 7)
	steps = append(steps, slices.Repeat([]func(){r.addToken, r.removeToken, r.disable, r.applyAsOwner, r.editKeptEntries}, 3)...)
	steps = append(steps, r.failOverWithEditedFiles, r.restoreBackup, r.writeThroughCLI)
	r.random.Shuffle(len(steps), func(i, j int) { steps[i], steps[j] = steps[j], steps[i] })
	for _, step := range steps {
		step()
	}
	made := r.history()
	if storedObjects(t, r.backUp()) == first {
		t.Fatal("the changes changed nothing")
	}
	wantContains(t, fmt.Sprint(made), "root, reloading node n", "own.hcl", "from the CLI", "add a token", "remove a token", "from Git")
	for i, revision := range made {
		if i == len(made)/2 {
			r.failOver(func(*node) {})
		}
		r.undo(revision.Revision)
	}
	if last := storedObjects(t, r.backUp()); last != first {
		t.Errorf("the policy began as\n%s\nand ended as\n%s", first, last)
	}
	r.checkAudit()
	r.checkSecrets()
}

func (r *changeRun) anyNode() *node { return r.all.at(r.random.IntN(len(r.all))) }

func (r *changeRun) name(prefix string) string { return fmt.Sprint(prefix, r.random.IntN(3)) }

func (r *changeRun) secret() string {
	r.secrets++
	return fmt.Sprint("s3cret-", r.secrets)
}

// call repeats a call under sys/ while there is no leader. A random change may be refused, as when it breaks a reference.
func (r *changeRun) call(n *node, method, path, body string) (answer reply) {
	r.Helper()
	testutil.Eventually(r, method+" "+path+" is answered", func() bool {
		answer = n.api(method, "sys/"+path, body)
		return answer.status != 0 && answer.status != http.StatusServiceUnavailable
	})
	if answer.status >= http.StatusInternalServerError {
		r.Fatalf("%s %s: %v", method, path, answer)
	}
	return answer
}

func (r *changeRun) write() {
	writes := [][2]string{
		{"users/" + r.name("u"), fmt.Sprintf(`{"tokens":[%q],"namespace":"acme"}`, r.secret())},
		{"backends/" + r.name("b"), fmt.Sprintf(`{"urls":["http://u:%s@127.0.0.1:1"]}`, r.secret())},
		{"routes/" + r.name("r"), fmt.Sprintf(`{"backend":%q,"request_headers":{"Authorization":%q}}`, r.name("b"), r.secret())},
		{"quotas/rate-limit/" + r.name("q"), fmt.Sprintf(`{"rate":%d,"path":%q}`, 1+r.random.IntN(9), r.name("acme/p"))},
		{"backends/" + r.name("b") + "/drain", `{"server":"127.0.0.1:1"}`},
		{"proxy/config", fmt.Sprintf(`{"max_tarpitted":%d}`, r.random.IntN(9))},
	}
	chosen := writes[r.random.IntN(len(writes))]
	r.call(r.anyNode(), http.MethodPut, chosen[0], chosen[1])
}

func (r *changeRun) remove() {
	paths := []string{"users/" + r.name("u"), "backends/" + r.name("b"), "routes/" + r.name("r"), "quotas/rate-limit/" + r.name("q"), "rules/keys"}
	r.call(r.anyNode(), http.MethodDelete, paths[r.random.IntN(len(paths))], "")
}

func (r *changeRun) editEntries() {
	var entries []string
	for range 12 {
		entries = append(entries, fmt.Sprintf("%q", r.secret()))
	}
	wantStatus(r.T, 204, r.call(r.anyNode(), http.MethodPut, "lists/keys/add", `{"entries":[`+strings.Join(entries, ",")+`]}`))
}

func (r *changeRun) apply() {
	user := fmt.Sprintf(`{"name":%q,"tokens":[%q]}`, r.name("u"), r.secret())
	provider := fmt.Sprintf(`{"name":"jwt","algorithms":["HS256"],"secret":"%s-and-long-enough-for-a-shared-key"}`, r.secret())
	body := fmt.Sprintf(`{"objects":{"user":[%s],"auth/jwt":[%s]},"prune":true,"kinds":"user"}`, user, provider)
	wantStatus(r.T, 200, r.call(r.anyNode(), http.MethodPut, "apply", body))
}

// hashedSecret returns the SHA-256 of a new secret.
func (r *changeRun) hashedSecret() string {
	return fmt.Sprintf("%x", sha256.Sum256([]byte(r.secret())))
}

// applyAsOwner plans and applies as a pipeline does. The user whose name it leaves out is pruned.
func (r *changeRun) applyAsOwner() {
	body := fmt.Sprintf(`{"owner":"git","prune":true,"objects":{
		"user":[{"name":%q,"description":"From Git","named_tokens":[{"name":"git","sha256":%q}]}],
		"map":[{"name":"plans","keep_entries":true,"entries":{%q:"gold"}}],
		"rule":[{"name":"plans","when":"headers['X-Api-Key'] in maps.plans","action":"deny"}]}}`, r.name("g"), r.hashedSecret(), r.secret())
	for _, query := range []string{"dry_run=true", "message=from+Git"} {
		answer := r.call(r.anyNode(), http.MethodPut, "apply?"+query, body)
		wantStatus(r.T, 200, answer)
		r.shown.WriteString(answer.body)
	}
}

func (r *changeRun) editKeptEntries() {
	r.call(r.anyNode(), http.MethodPut, "maps/plans/set", fmt.Sprintf(`{"entries":{%q:"free"}}`, r.secret()))
}

// someUser returns the path of a user that exists.
func (r *changeRun) someUser() string {
	path := "users/" + r.name("u")
	if r.call(r.anyNode(), http.MethodGet, path, "").status == http.StatusNotFound {
		wantStatus(r.T, 204, r.call(r.anyNode(), http.MethodPut, path, "{}"))
	}
	return path
}

func (r *changeRun) addToken() { r.addTokenAt(r.someUser() + "/tokens/" + r.name("t")) }

func (r *changeRun) addTokenAt(path string) {
	bodies := []string{fmt.Sprintf(`{"value":%q}`, r.secret()), fmt.Sprintf(`{"sha256":%q,"expires_at":"2101-01-01T00:00:00Z"}`, r.hashedSecret())}
	body := bodies[r.random.IntN(len(bodies))]
	r.shown.WriteString(r.call(r.anyNode(), http.MethodPut, path+"?dry_run=true", body).body)
	wantStatus(r.T, 204, r.call(r.anyNode(), http.MethodPut, path+"?message=add+a+token", body))
}

func (r *changeRun) removeToken() {
	path := r.someUser() + "/tokens/" + r.name("t")
	r.addTokenAt(path)
	r.call(r.anyNode(), http.MethodDelete, path+"?message=remove+a+token", "")
}

func (r *changeRun) disable() {
	wantStatus(r.T, 204, r.call(r.anyNode(), http.MethodPatch, r.someUser(), `{"disabled":true}`))
}

func (r *changeRun) editFiles(n *node) {
	n.writeConfig("own.hcl", fmt.Sprintf("user %q { tokens = [%q] }", r.name("f"), r.secret()))
}

func (r *changeRun) reload() {
	n := r.anyNode()
	r.editFiles(n)
	wantStatus(r.T, 204, r.call(n, http.MethodPut, "reload", ""))
}

func (r *changeRun) writeThroughCLI() {
	n := r.anyNode()
	token := r.secret()
	testutil.Eventually(r, "the CLI writes", func() bool {
		_, code := n.run("user", "write", "cli", "tokens="+token, "-message=from the CLI")
		return code == 0
	})
}

func (r *changeRun) issueKey() {
	r.call(r.anyNode(), http.MethodPut, "keys", fmt.Sprintf(`{"user":%q}`, r.name("u")))
}

func (r *changeRun) undoAny() {
	made := r.history()
	if i := r.random.IntN(len(made) + 1); i < len(made) {
		r.shown.WriteString(r.call(r.anyNode(), http.MethodPut, fmt.Sprintf("history/%d/rollback", made[i].Revision), `{"force":true}`).body)
	}
}

func (r *changeRun) failOverWithEditedFiles() {
	text := fmt.Sprintf("user \"started\" { tokens = [%q] }", r.secret())
	r.failOver(func(n *node) { n.writeConfig("started.hcl", text) })
	wantStatus(r.T, 200, r.call(r.all[0], http.MethodGet, "users/started", ""))
}

func (r *changeRun) failOver(whileDown func(*node)) {
	leader := r.all.leader()
	leader.kill()
	r.killed[leader.id] = true
	whileDown(leader)
	r.all.leader()
	leader.start()
	leader.awaitReady()
}

func (r *changeRun) backUp() string {
	answer := r.call(r.anyNode(), http.MethodGet, "storage/raft/snapshot", "")
	wantStatus(r.T, 200, answer)
	return answer.body
}

func (r *changeRun) restoreBackup() {
	wantStatus(r.T, 204, r.call(r.anyNode(), http.MethodPut, "storage/raft/snapshot", r.backUp()))
}

// awaitHistory waits for the feature level, which on a busy machine may rise only after the first policy is written.
func (r *changeRun) awaitHistory() {
	for _, n := range r.all {
		testutil.Eventually(r, "the history has begun", func() bool { return !strings.Contains(r.call(n, http.MethodGet, "history", "").body, "feature level") })
	}
	r.seeded = len(r.wholeHistory())
}

// history leaves out the revision of the first policy.
func (r *changeRun) history() []revision {
	made := r.wholeHistory()
	return made[:len(made)-r.seeded]
}

func (r *changeRun) wholeHistory() []revision {
	var answer struct {
		Data struct{ Revisions []revision }
	}
	testutil.Must(r, json.Unmarshal([]byte(r.call(r.anyNode(), http.MethodGet, "history", "").body), &answer))
	return answer.Data.Revisions
}

// undo needs no force, since each later revision is undone already.
func (r *changeRun) undo(number uint64) {
	answer := r.call(r.anyNode(), http.MethodPut, fmt.Sprintf("history/%d/rollback", number), "")
	r.shown.WriteString(answer.body)
	// A call that was repeated after an election finds its own work.
	if answer.status != http.StatusOK && r.history()[0].Undoes != number {
		r.Fatalf("rolling back revision %d: %v", number, answer)
	}
}

// checkAudit wants one entry for each object of each revision, on the node that took the write, and no others.
func (r *changeRun) checkAudit() {
	made := r.wholeHistory()
	for _, n := range r.all {
		want := map[string]bool{}
		for _, revision := range made {
			for _, object := range revision.Objects {
				if revision.Node == n.id {
					want[fmt.Sprint(revision.Revision, object.Kind, object.Name)] = true
				}
			}
		}
		var got map[string]int
		var log string
		testutil.Eventually(r, n.id+" has audited its changes", func() bool {
			log = fileText(filepath.Join(n.dir, "audit.log"))
			got = policyChanges(log)
			return len(got) >= len(want)
		})
		r.shown.WriteString(log)
		for change, count := range got {
			if !want[change] || (count > 1 && !r.killed[n.id]) {
				r.Errorf("%s has %d entries for %s; it made that change: %t", n.id, count, change, want[change])
			}
		}
	}
}

// policyChanges counts the entries of each change in an audit log.
func policyChanges(log string) map[string]int {
	counts := map[string]int{}
	for line := range strings.Lines(log) {
		var entry struct {
			Event  string
			Change struct {
				Revision   uint64
				Kind, Name string
			}
		}
		// The last line may still be being written.
		if json.Unmarshal([]byte(line), &entry) == nil && entry.Event == "policy_change" {
			counts[fmt.Sprint(entry.Change.Revision, entry.Change.Kind, entry.Change.Name)]++
		}
	}
	return counts
}

func (r *changeRun) checkSecrets() {
	for _, revision := range r.wholeHistory() {
		r.shown.WriteString(r.call(r.anyNode(), http.MethodGet, fmt.Sprint("history/", revision.Revision), "").body)
	}
	shown := r.shown.String()
	wantContains(r, shown, "new secret", "brings back a credential", "policy_change")
	forbidden := []string{"s3cret", "$argon2"}
	for i := range r.secrets + 1 {
		forbidden = append(forbidden, fmt.Sprintf("%.8x", sha256.Sum256(fmt.Append(nil, "s3cret-", i))))
	}
	for _, text := range forbidden {
		if at := strings.Index(shown, text); at >= 0 {
			r.Errorf("%s shows in: %s", text, shown[max(0, at-200):at+len(text)])
		}
	}
}

// storedObjects returns the objects in a backup, with their secrets, but without issued keys.
func storedObjects(t *testing.T, backup string) (objects string) {
	unzipped, err := gzip.NewReader(strings.NewReader(backup))
	testutil.Must(t, err)
	archive := tar.NewReader(unzipped)
	for name := ""; name != "state.bin"; {
		header, err := archive.Next()
		testutil.Must(t, err)
		name = header.Name
	}
	data, err := io.ReadAll(archive)
	testutil.Must(t, err)
	var state struct {
		Records []struct {
			Kind   string
			Object json.RawMessage
		}
	}
	testutil.Must(t, json.NewDecoder(bytes.NewReader(data[bytes.Index(data, []byte(`{"format":`)):])).Decode(&state))
	for _, record := range state.Records {
		if record.Kind != "key" {
			objects += fmt.Sprintf("%s %s\n", record.Kind, record.Object)
		}
	}
	return objects
}
