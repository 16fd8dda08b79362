package policy_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/measure"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/quota"
)

func replicating(change policy.ReplicationChange) policy.Command {
	return policy.Command{Replication: &change}
}

func newPrimary(t *testing.T, name, hcl string) *policy.State {
	t.Helper()
	state := applied(t, stateWithHistory(), replicating(policy.ReplicationChange{Name: &policy.Primary{Name: name, ID: name + "-id"}}))
	seed := commandFor(t, hcl)
	seed.Files = &policy.FileSync{Occasion: policy.Seed, Salt: []byte("salt")}
	return applied(t, state, seed)
}

// followCommand takes the difference of two of a primary's states over the wire and through the secondary's log.
func followCommand(t *testing.T, secondary *policy.State, name string, from, to *policy.State) policy.Command {
	t.Helper()
	sent, err := policy.EncodeDelta(policy.DeltaBetween(from, to))
	testutil.Must(t, err)
	delta, err := policy.DecodeDelta(sent, secondary)
	testutil.Must(t, err)
	delta.Cluster = name
	logged, err := policy.EncodeCommand(replicating(policy.ReplicationChange{Follow: delta}))
	testutil.Must(t, err)
	command, err := policy.DecodeCommand(logged)
	testutil.Must(t, err)
	return command
}

func copied(t *testing.T, secondary *policy.State, name string, primary *policy.State) *policy.State {
	t.Helper()
	return applied(t, secondary, followCommand(t, secondary, name, policy.NewState(), primary))
}

func promoted(t *testing.T, state *policy.State) *policy.State {
	t.Helper()
	return applied(t, state, replicating(policy.ReplicationChange{Promote: &policy.Promotion{ID: "promoted"}}))
}

// contents describes all that a secondary must have of its primary.
func contents(state *policy.State) string {
	text := fmt.Sprintln(state.Version(), policy.RevisionOf(state), keptNumbers(state), policy.HistorySize(state), string(state.Salt()))
	for _, object := range state.FileObjects() {
		text += fmt.Sprintln(policy.RefOf(object), state.Record(policy.RefOf(object)).Version)
	}
	return text + string(config.Print(state.FileObjects()))
}

func urlOf(state *policy.State, backend string) string {
	if b := policy.Get[*policy.Backend](state, backend); b != nil {
		return b.Members()[0].URL.Location().Address
	}
	return "none"
}

func definitionOf(state *policy.State, kind policy.Kind, name string) *quota.Definition {
	return policy.Compile(state, nil).Definition(policy.Ref{Kind: kind, Name: name})
}

func randomWrite(t *testing.T, random *rand.Rand, state *policy.State) policy.Command {
	name := fmt.Sprint("x", random.IntN(4))
	switch random.IntN(9) {
	case 0:
		return deletion(policy.KindRateLimit, name)
	case 1:
		return deletion(policy.KindUser, name)
	case 2:
		return rollback(policy.RevisionOf(state), false)
	case 3:
		return policy.Command{Edit: &policy.EntryEdit{Ref: policy.Ref{Kind: policy.KindList, Name: "long"}, Remove: []string{fmt.Sprint(random.IntN(60))}}}
	case 4:
		command := commandFor(t, fmt.Sprintf(`user %q { roles = ["f%d"] }`, name, random.IntN(3)))
		command.Files = &policy.FileSync{Occasion: policy.Reload}
		return command
	case 5:
		return commandFor(t, fmt.Sprintf("quota_override %q \"192.0.2.%d\" {\ntype = \"rate-limit\"\nrate = %d\n}", name, random.IntN(3), 1+random.IntN(50)))
	case 6:
		return commandFor(t, fmt.Sprintf(`user %q { tokens = ["t%d"] }`, name, random.IntN(5)))
	default:
		return commandFor(t, fmt.Sprintf("quota \"rate-limit\" %q {\nstack = true\nrate = %d\ncluster_shares = { us = 0.5, eu = 0.5 }\n}", name, 1+random.IntN(50)))
	}
}

func limitsIn(view *policy.View) (text string) {
	for _, name := range view.State.Names(policy.KindRateLimit) {
		d := view.Definition(policy.Ref{Kind: policy.KindRateLimit, Name: name})
		for i := range 3 {
			text += fmt.Sprintln(name, d.Overrides.Len(), d.AllowanceFor(d.ParseKey(fmt.Sprint("192.0.2.", i))[0]))
		}
	}
	return text
}

func TestASecondaryHoldsWhatItsPrimaryHeld(t *testing.T) {
	var entries []string
	for i := range 60 {
		entries = append(entries, fmt.Sprintf(`"%d"`, i))
	}
	for seed := range uint64(3) {
		random := rand.New(rand.NewPCG(seed, 0))
		primary := newPrimary(t, "us", "proxy_config { history_revisions = 5 }\nlist \"long\" { entries = ["+strings.Join(entries, ",")+"] }")
		had := primary
		secondary := copied(t, stateWithHistory(), "eu", primary)
		view := policy.Compile(secondary, nil)
		for step := range 40 {
			for range 1 + random.IntN(4) {
				primary, _ = primary.Apply(randomWrite(t, random, primary))
			}
			switch random.IntN(8) {
			case 0:
				had = policy.NewState()
			case 1:
				secondary = throughSnapshot(t, secondary)
			case 2:
				primary = throughSnapshot(t, primary)
			}
			secondary = applied(t, secondary, followCommand(t, secondary, "eu", had, primary))
			had = primary
			view = policy.Compile(secondary, view)
			if contents(secondary) != contents(primary) || limitsIn(view) != limitsIn(policy.Compile(primary, nil)) {
				t.Fatalf("seed %d, step %d: the secondary has\n%s%s\nand the primary\n%s", seed, step, contents(secondary), limitsIn(view), contents(primary))
			}
		}
		if rest := policy.DeltaBetween(secondary, primary); len(rest.Records)+len(rest.Marks)+len(rest.DroppedMarks)+len(rest.Revisions) > 0 {
			t.Errorf("seed %d: the two still differ by %+v", seed, rest)
		}
	}
}

func TestADeltaHoldsOnlyTheEntriesThatChanged(t *testing.T) {
	list := &policy.List{Name: "long"}
	for i := range 1000 {
		list.Entries = append(list.Entries, fmt.Sprintf("entry-%04d", i))
	}
	before := applied(t, newPrimary(t, "us", ""), policy.Command{Changes: []policy.Change{policy.Put(list)}})
	edited := applied(t, before, policy.Command{Edit: &policy.EntryEdit{Ref: policy.RefOf(list), Remove: []string{"entry-0007"}}})
	sent, err := policy.EncodeDelta(policy.DeltaBetween(before, edited))
	testutil.Must(t, err)
	if bytes.Contains(sent, []byte("entry-0008")) {
		t.Errorf("the delta has %d bytes", len(sent))
	}
}

func TestASecondaryTakesOnlyDeltasThatFit(t *testing.T) {
	first := newPrimary(t, "us", `user "a" {}`)
	second := after(t, first, `user "b" {}`)
	third := after(t, second, `user "c" {}`)
	eu := copied(t, stateWithHistory(), "eu", first)
	wantRejection(t, eu, followCommand(t, eu, "eu", second, third), "has changed since")
	wantRejection(t, eu, followCommand(t, eu, "eu", policy.NewState(), newPrimary(t, "wiped", "")), "belongs to another primary")
	if _, result := policy.ApplyLogged(eu, commandFor(t, `user "b" {}`)); result.Err == nil {
		t.Error("a secondary applied a write of its own")
	}

	ap := promoted(t, copied(t, stateWithHistory(), "ap", first))
	wantRejection(t, ap, followCommand(t, ap, "ap", first, second), "old primary")
	wantRejection(t, ap, replicating(policy.ReplicationChange{Promote: &policy.Promotion{}}), "already the primary")
	eu = copied(t, eu, "eu", ap)
	wantRejection(t, eu, followCommand(t, eu, "eu", policy.NewState(), third), "old primary")
}

const (
	sharedAPI = "backend \"api\" { urls = [\"http://us:1\"] }\nroute \"api\" { backend = \"api\" }\n"
	usAPI     = "backend \"api\" {\nlocal = true\nurls = [\"http://us:1\"]\n}\nroute \"api\" { backend = \"api\" }\n"
	euAPI     = "backend \"api\" {\nlocal = true\nurls = [\"http://eu:1\"]\n}\n"
)

func TestALocalBackendStandsInForASharedOne(t *testing.T) {
	us := newPrimary(t, "us", sharedAPI)
	eu := after(t, copied(t, stateWithHistory(), "eu", us), euAPI)
	testutil.Equal(t, "the revision after a local write", policy.RevisionOf(eu), policy.RevisionOf(us))
	moved := after(t, us, `backend "api" { urls = ["http://us:2"] }`)
	eu = throughSnapshot(t, applied(t, eu, followCommand(t, eu, "eu", us, moved)))
	testutil.Equal(t, "the secondary's backend", urlOf(eu, "api"), "eu:1")
	testutil.Equal(t, "after its deletion", urlOf(applied(t, eu, deletion(policy.KindBackend, "api")), "api"), "us:2")
	if shared, _, _ := policy.Split(eu, policy.Command{Changes: commandFor(t, euAPI+`route "api" { backend = "api" }`).Changes, Prune: true}); len(shared.Changes) != 1 {
		t.Errorf("applying the secondary's export sends %v to the primary", shared.Changes)
	}

	eu = promoted(t, eu)
	testutil.Equal(t, "the promoted cluster's backend", urlOf(eu, "api"), "eu:1")
	testutil.Equal(t, "the old primary's backend", urlOf(copied(t, moved, "us", eu), "api"), "us:2")
}

func TestALocalBackendTracksOnlyALocalOne(t *testing.T) {
	const uploads = `backend "uploads" {
		local = true
		urls  = ["http://eu:2"]
		health_check { track = "api" }
	}`
	eu := copied(t, stateWithHistory(), "eu", newPrimary(t, "us", sharedAPI))
	wantRejection(t, eu, commandFor(t, uploads), `"api" is not local to this cluster`)
	testutil.Equal(t, "beside a local api", urlOf(after(t, after(t, eu, euAPI), uploads), "uploads"), "eu:2")
}

func TestEachNodesFilesRemoveOnlyTheLocalBackend(t *testing.T) {
	eu := copied(t, stateWithHistory(), "eu", newPrimary(t, "us", sharedAPI))
	add := commandFor(t, euAPI)
	add.Files = &policy.FileSync{Occasion: policy.Reload}
	remove := deletion(policy.KindBackend, "api")
	remove.Files = add.Files
	eu = applied(t, applied(t, eu, add), remove)
	if shared, _, _ := policy.Split(eu, remove); shared != nil {
		t.Errorf("the second node's reload sends %v to the primary", shared.Changes)
	}
}

func TestAPrimarysLocalBackendStaysThere(t *testing.T) {
	us := newPrimary(t, "us", usAPI+"backend \"unused\" {\nlocal = true\nurls = [\"http://us:1\"]\n}")
	us = applied(t, us, policy.Command{Changes: []policy.Change{policy.Put(&policy.ACMEItem{Name: "us.example.com"})}})
	eu := copied(t, stateWithHistory(), "eu", us)
	testutil.Equal(t, "missing", fmt.Sprint(policy.MissingBackends(eu), eu.Names(policy.KindBackend), eu.Names(policy.KindACME)), "[api] [api] []")
	testutil.Equal(t, "missing after a promotion", fmt.Sprint(policy.MissingBackends(promoted(t, eu))), "[api]")
	forwarded := commandFor(t, `backend "api" { urls = ["http://eu:1"] }`)
	forwarded.Origin.Cluster = "eu"
	wantRejection(t, us, forwarded, "local to the primary")

	eu = applied(t, after(t, eu, euAPI), policy.Command{Changes: []policy.Change{policy.Put(&policy.ACMEItem{Name: "eu.example.com"})}})
	wantRejection(t, eu, deletion(policy.KindBackend, "api"), "still in use")
	eu = promoted(t, eu)
	us = copied(t, us, "us", eu)
	testutil.Equal(t, "the new primary", fmt.Sprint(urlOf(eu, "api"), eu.Names(policy.KindBackend), eu.Names(policy.KindACME)), "eu:1[api] [eu.example.com]")
	testutil.Equal(t, "the old primary", fmt.Sprint(urlOf(us, "api"), us.Names(policy.KindBackend), us.Names(policy.KindACME)), "us:1[api unused] [us.example.com]")
}

func TestQuotasKeepTheirIDsAndNeverShareOne(t *testing.T) {
	us := newPrimary(t, "us", `quota "rate-limit" "old" { rate = 1 }`)
	eu := promoted(t, copied(t, stateWithHistory(), "eu", us))
	// The two primaries now give the same numbers to different things.
	us = after(t, after(t, us, `quota "concurrency" "lost" { max_concurrent = 1 }`), `quota "rate-limit" "old" { rate = 2 }`)
	eu = after(t, eu, "quota \"rate-limit\" \"new\" {\nrate = 1\nstack = true\n}")
	lost := definitionOf(us, policy.KindConcurrency, "lost")
	testutil.Equal(t, "the test's premise", definitionOf(eu, policy.KindRateLimit, "new").ID, lost.ID)

	returned := copied(t, us, "us", eu)
	if definitionOf(returned, policy.KindRateLimit, "new").ID == lost.ID {
		t.Error("a new quota has the buckets of another")
	}
	before := definitionOf(us, policy.KindRateLimit, "old")
	now := definitionOf(returned, policy.KindRateLimit, "old")
	if now.ID != before.ID || now.Revision <= before.Revision || now.Primary.Rate != 1 {
		t.Errorf("the quota was %+v, and is %+v", before, now)
	}
}

func TestACutOffSecondaryLetsDeadlinesPass(t *testing.T) {
	us := newPrimary(t, "us", "quota \"rate-limit\" \"q\" {\nrate = 1\nexpires_at = \"2100-01-01T00:00:01Z\"\n}")
	eu, result := policy.ApplyLogged(copied(t, stateWithHistory(), "eu", us), policy.Command{Expire: second(2)})
	if result.Err != nil {
		t.Fatal(result.Err)
	}
	eu = throughSnapshot(t, eu)
	testutil.Equal(t, "quotas when cut off", eu.Len(policy.KindRateLimit), 0)
	testutil.Equal(t, "quotas after a promotion", promoted(t, eu).Len(policy.KindRateLimit), 0)
	renewed := after(t, us, "quota \"rate-limit\" \"q\" {\nrate = 1\nexpires_at = \"2100-01-01T00:00:09Z\"\n}")
	testutil.Equal(t, "the policy afterwards", contents(applied(t, eu, followCommand(t, eu, "eu", us, renewed))), contents(renewed))
}

func TestARestoreKeepsTheClustersRole(t *testing.T) {
	backup := newPrimary(t, "us", sharedAPI)
	us := after(t, backup, `user "later" {}`)
	euBackup := after(t, copied(t, stateWithHistory(), "eu", backup), euAPI)
	eu := copied(t, stateWithHistory(), "eu", us)

	restored := policy.Restored(backup, us)
	if stamp := policy.ReplicationOf(restored).Stamp; stamp == policy.ReplicationOf(us).Stamp || stamp == policy.ReplicationOf(backup).Stamp {
		t.Error("the restored state has the stamp of another")
	}
	testutil.Equal(t, "the secondary", contents(applied(t, eu, followCommand(t, eu, "eu", us, restored))), contents(restored))

	rebuilt := policy.Restored(backup, applied(t, stateWithHistory(), replicating(policy.ReplicationChange{Name: &policy.Primary{Name: "us", ID: "new"}})))
	testutil.Equal(t, "a rebuilt primary", policy.ReplicationOf(eu).MayFollow(policy.ReplicationOf(rebuilt).Primary), nil)

	if policy.CheckRestore(backup, eu) == nil || policy.CheckRestore(euBackup, eu) != nil {
		t.Error("a secondary must take its own backups, and no others")
	}
	eu = policy.Restored(euBackup, eu)
	testutil.Equal(t, "a restored secondary", fmt.Sprint(urlOf(eu, "api"), eu.Names(policy.KindUser)), "eu:1[later]")

	alone := after(t, policy.Restored(euBackup, stateWithHistory()), `user "own" {}`)
	testutil.Equal(t, "a cluster without replication", fmt.Sprint(policy.ReplicationOf(alone).Secondary, urlOf(alone, "api")), "falseeu:1")
}

func TestClusterSharesDivideALimit(t *testing.T) {
	const shares = "\nstack = true\ncluster_shares = { us = 0.7, eu = 0.3 }\n}\n"
	us := newPrimary(t, "us", `quota "rate-limit" "rate" {`+"\nrate = 10\nburst = 25"+shares+
		`quota "rate-limit" "month" {`+"\nrate = 15\nperiod = \"month\""+shares+
		`quota "concurrency" "slots" {`+"\nmax_concurrent = 10\ngroup_by = \"ip\""+shares+`
quota_override "rate" "192.0.2.1" {
  type = "rate-limit"
  rate = 100
}
quota_override "slots" "192.0.2.1" {
  type           = "concurrency"
  max_concurrent = 20
}`)
	for name, want := range map[string]string{
		"us": "{7 17} {70 17} {10 10} 7 14",
		"eu": "{3 7} {30 7} {4 4} 3 6",
		"ap": "{1 1} {1 1} {1 1} 1 1",
	} {
		state := us
		if name != "us" {
			state = copied(t, stateWithHistory(), name, us)
		}
		rate := definitionOf(state, policy.KindRateLimit, "rate")
		slots := definitionOf(state, policy.KindConcurrency, "slots")
		key := rate.ParseKey("192.0.2.1")[0]
		got := fmt.Sprint(rate.Primary, rate.AllowanceFor(key), definitionOf(state, policy.KindRateLimit, "month").Primary, slots.Max, slots.MaxFor(key))
		testutil.Equal(t, "the limits of "+name, got, want)
		testutil.Equal(t, name+" has every share", len(policy.QuotasWithoutShare(state)) == 0, name != "ap")
	}
	for text, want := range map[string]string{"us = 0.7, eu = 0.4": "add up to 1.1", "us = 0": "above 0", "us = -1": "", `"a/b" = 1`: "not a valid name"} {
		_, err := config.Parse("test.hcl", []byte("quota \"rate-limit\" \"q\" {\nrate = 1\ncluster_shares = { "+text+" }\n}"))
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func TestClusterSharesDivideMoney(t *testing.T) {
	us := newPrimary(t, "us", `
quota "rate-limit" "budget" {
  count          = "spend"
  rate           = 1
  period         = "month"
  cluster_shares = { us = 0.25, eu = 0.75 }
}
quota_override "budget" "192.0.2.1" {
  type = "rate-limit"
  rate = 2
}`)
	d := definitionOf(us, policy.KindRateLimit, "budget")
	money := measure.Of(d.Measure).Amount
	testutil.Equal(t, "the budget", money(d.Primary.Burst), 0.25)
	testutil.Equal(t, "the override", money(d.AllowanceFor(d.ParseKey("192.0.2.1")[0]).Burst), 0.5)
}
