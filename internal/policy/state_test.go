package policy_test

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/policy"
)

func commandFor(t *testing.T, hcl string) (command policy.Command) {
	t.Helper()
	files, err := config.Parse("test.hcl", []byte(hcl))
	if err != nil {
		t.Fatal(err)
	}
	objects, err := files.Objects(policy.NewSealer([]byte("salt")))
	if err != nil {
		t.Fatal(err)
	}
	for _, object := range objects {
		command.Changes = append(command.Changes, policy.Put(object))
	}
	return command
}

// after applies hcl by way of its stored form, as a node does.
func after(t *testing.T, state *policy.State, hcl string) *policy.State {
	t.Helper()
	data, err := policy.EncodeCommand(commandFor(t, hcl))
	if err != nil {
		t.Fatal(err)
	}
	command, err := policy.DecodeCommand(data)
	if err != nil {
		t.Fatal(err)
	}
	state, result := state.Apply(command)
	if result.Err != nil {
		t.Fatal(result.Err)
	}
	return state
}

func wantRejection(t *testing.T, state *policy.State, command policy.Command, want string) {
	t.Helper()
	next, result := state.Apply(command)
	if result.Err == nil || !strings.Contains(result.Err.Error(), want) || next != state {
		t.Errorf("got %v, want %q and no change", result.Err, want)
	}
}

const somePolicy = `
namespace "acme" {}
backend "api" { urls = ["http://u:backend-secret@10.0.0.1"] }
user "alice" {
  namespace = "acme"
  tokens    = ["alice-token"]
}
route "api" {
  namespace = "acme"
  backend   = "api"
  match { path_prefix = "/api/v1/" }
}
quota "rate-limit" "q" {
  path = "acme/eng/x"
  rate = 1
}`

func TestWritesThatDoNotFitThePolicy(t *testing.T) {
	state := after(t, policy.NewState(), somePolicy)
	for hcl, want := range map[string]string{
		`namespace "a/b" {}`:                                                                 `namespace "a" does not exist`,
		`namespace "acme/eng" {}`:                                                            `would change the meaning of the path "acme/eng/x"`,
		`user "bob" { tokens = ["alice-token"] }`:                                            `already belongs to "alice"`,
		`user "bob" { tokens = ["__keep__"] }`:                                               "none is stored",
		`backend "api" { urls = ["http://u:__keep__@elsewhere"] }`:                           "none is stored",
		"user \"fine\" {}\nquota \"rate-limit\" \"r\" {\npath = \"acme/eng/x\"\nrate = 2\n}": `under the name "q"`,
	} {
		wantRejection(t, state, commandFor(t, hcl), want)
	}
	for _, ref := range []policy.Ref{{Kind: policy.KindBackend, Name: "api"}, {Kind: policy.KindNamespace, Name: "acme"}} {
		wantRejection(t, state, policy.Command{Changes: []policy.Change{policy.Delete(ref)}}, "still in use by")
	}
	stale := commandFor(t, `user "alice" {}`)
	stale.Changes[0] = stale.Changes[0].IfUnchanged(nil)
	wantRejection(t, state, stale, "changed by another write")
}

func TestAMissingParentIsNotTakenForItsChild(t *testing.T) {
	_, result := policy.NewState().Apply(commandFor(t, `namespace "a/b" {}`))
	if result.Err == nil || !strings.HasSuffix(result.Err.Error(), `namespace "a" does not exist`) {
		t.Errorf("got %v", result.Err)
	}
}

func TestARouteReadsBackWhetherItNeedsACredential(t *testing.T) {
	for block, want := range map[string]string{"": "true", "auth { required = false }": "false", "match { anonymous = true }": "false"} {
		state := after(t, policy.NewState(), "route \"r\" {\nurl = \"http://10.0.0.1\"\n"+block+"\n}")
		shown, err := json.Marshal(policy.Present(policy.Get[*policy.Route](state, "r")))
		if err != nil || !strings.Contains(string(shown), `"required":`+want) {
			t.Errorf("with %q: %s, %v", block, shown, err)
		}
	}
}

func TestHowAQuotasPathReadsBack(t *testing.T) {
	state := after(t, policy.NewState(), somePolicy)
	for written, want := range map[string]string{
		"acme": "acme/", "/kv": "kv/", "acme/kv": "acme/kv/", "kv/a": "kv/a", "kv//a/": "kv/a/", "kv*": "kv*",
		"acme/api/v1": "acme/api/v1/", "api/v1": "api/v1",
	} {
		next := after(t, state, "quota \"rate-limit\" \"p\" {\nrate = 1\npath = \""+written+"\"\n}")
		if got := policy.Get[*policy.RateLimit](next, "p").Path; got != want {
			t.Errorf("%q reads back as %q, want %q", written, got, want)
		}
	}
}

func TestOnlyRegroupingStartsAQuotaAfresh(t *testing.T) {
	state := policy.NewState()
	idAfter := func(fields string) uint64 {
		state = after(t, state, "quota \"rate-limit\" \"q\" {\n"+fields+"\n}")
		return policy.Compile(state, nil).Quotas.All()[0].ID
	}
	first := idAfter("rate = 1")
	if idAfter("rate = 9\npath = \"x\"\ngroup_by = \"ip\"\nconsistency = \"strict\"") != first {
		t.Error("a rewrite lost the accounts")
	}
	if second := idAfter("rate = 9\ngroup_by = \"none\""); second == first || idAfter("rate = 1") == first {
		t.Error("a regrouped quota kept its accounts")
	}
}

func TestAnExportAppliesBackWithNoChange(t *testing.T) {
	state := after(t, policy.NewState(), somePolicy+"\nuser \"bob\" { password = \"bob-password\" }")
	exported := string(config.Print(state.FileObjects()))
	for _, secret := range []string{"backend-secret", "alice-token", string(policy.HashToken("alice-token")), "argon2"} {
		if strings.Contains(exported, secret) {
			t.Errorf("the export holds %q", secret)
		}
	}
	command := commandFor(t, exported)
	command.Prune = true
	if _, result := state.Apply(command); result.Err != nil || len(result.Changed) > 0 {
		t.Errorf("got %v, and changed %v", result.Err, result.Changed)
	}
}

func TestAStoredStateOpensWhole(t *testing.T) {
	state := after(t, policy.NewState(), somePolicy)
	var stored bytes.Buffer
	if err := state.Encode(&stored); err != nil {
		t.Fatal(err)
	}
	opened, err := policy.DecodeState(bytes.NewReader(stored.Bytes()))
	if err != nil {
		t.Fatal(err)
	}
	if again := after(t, opened, somePolicy); again.Version() != state.Version() {
		t.Error("writing the same policy changed it")
	}
	wantRejection(t, opened, commandFor(t, `user "bob" { tokens = ["alice-token"] }`), "already belongs")

	for old, newer := range map[string]string{`"format":1`: `"format":2`, `"kind":"user"`: `"kind":"robot"`, `"rate":1`: `"rate":1,"novelty":1`} {
		_, err := policy.DecodeState(strings.NewReader(strings.Replace(stored.String(), old, newer, 1)))
		if err == nil || !strings.Contains(err.Error(), "upgrade this node") {
			t.Errorf("with %s: got %v", newer, err)
		}
	}
}

func FuzzDecodeCommand(f *testing.F) {
	f.Add([]byte(`{"format":1,"changes":[{"kind":"user","name":"a","object":{"name":"a"}},{"kind":"route","name":"r"}]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		command, err := policy.DecodeCommand(data)
		if err != nil {
			return
		}
		if _, err := policy.EncodeCommand(command); err != nil && !strings.Contains(err.Error(), "must be hashed") {
			t.Error(err)
		}
	})
}

func FuzzDecodeState(f *testing.F) {
	f.Add([]byte(`{"format":1,"version":3,"records":[{"kind":"user","version":1,"object":{"name":"a","tokens":["00"]}},
		{"kind":"route","object":{"name":"r","url":"http://a","match":{"path_prefix":"/a/"}}},
		{"kind":"quota/rate-limit","object":{"name":"q","path":"a/","rate":1}},
		{"kind":"admin_token","object":{"accessor":"t","policy":"root","expires_at":"2030-01-01T00:00:00Z"}}],"files":[]}`))
	f.Add([]byte(`{"format":1,"records":[{"kind":"user","object":{"name":"a","routes":[null]}},{"kind":"backend","object":null}]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		state, err := policy.DecodeState(bytes.NewReader(data))
		if err != nil {
			return
		}
		var first, second bytes.Buffer
		if err := state.Encode(&first); err != nil {
			t.Fatal(err)
		}
		again, err := policy.DecodeState(bytes.NewReader(first.Bytes()))
		if err != nil {
			t.Fatalf("%s does not read back: %v", &first, err)
		}
		if err := again.Encode(&second); err != nil || first.String() != second.String() {
			t.Errorf("%s reads back as %s, %v", &first, &second, err)
		}
	})
}
