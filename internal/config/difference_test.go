package config

import (
	"fmt"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

func stateOf(t *testing.T, hcl string) *policy.State {
	t.Helper()
	files, err := Parse("test.hcl", []byte(hcl))
	testutil.Must(t, err)
	objects, err := files.Objects(policy.NewCheckingSealer())
	testutil.Must(t, err)
	var command policy.Command
	for _, object := range objects {
		command.Changes = append(command.Changes, policy.Put(object))
	}
	state, result := policy.NewState().Apply(command)
	if result.Err != nil {
		t.Fatal(result.Err)
	}
	return state
}

func TestADifferenceMasksSecretsAndShowsThatTheyChange(t *testing.T) {
	const lookup = `rule "r" {
  when   = "headers['X-Api-Key'] in lists.x"
  action = "deny"
}
`
	rule := func(when string) string { return fmt.Sprintf("rule \"x\" {\nwhen = %q\naction = \"deny\"\n}", when) }
	for name, c := range map[string]struct {
		kind          policy.Kind
		before, after string
		want          []string
		// onlySecrets says that nothing else differs.
		onlySecrets bool
	}{
		"a rotated token": {policy.KindUser, `user "x" { tokens = ["s3cret-a", "s3cret-b"] }`, `user "x" { tokens = ["s3cret-b", "s3cret-c"] }`, []string{
			`-   tokens = ["__keep__" /* old secret */, "__keep__"]`, `+   tokens = ["__keep__", "__keep__" /* new secret */]`,
		}, true},
		"reordered tokens": {policy.KindUser, `user "x" { tokens = ["s3cret-a", "s3cret-b"] }`, `user "x" { tokens = ["s3cret-b", "s3cret-a"] }`, []string{"moved secret"}, true},
		"a password":       {policy.KindUser, `user "x" { password = "s3cret-a" }`, `user "x" { password = "s3cret-b" }`, []string{`+   password_hash = "__keep__" /* new secret */`}, true},
		"a URL's password": {policy.KindBackend, `backend "x" { urls = ["http://u:s3cret-a@a"] }`, `backend "x" { urls = ["http://u:s3cret-b@a"] }`, []string{`@a" /* new secret */]`}, true},
		"a URL's host":     {policy.KindBackend, `backend "x" { urls = ["http://u:s3cret@one"] }`, `backend "x" { urls = ["http://u:s3cret@two"] }`, []string{`+   urls = ["http://u:__keep__@two"]`}, false},
		"a condition":      {policy.KindRule, rule(`headers.Authorization == "s3cret-a"`), rule(`headers.Authorization == "s3cret-b"`), []string{"new secret"}, true},
		"a list of keys":   {policy.KindList, lookup + `list "x" { entries = ["s3cret-a"] }`, lookup + `list "x" { entries = ["s3cret-b"] }`, []string{"new secret"}, true},
		"a list that goes": {policy.KindList, lookup + `list "x" { entries = ["s3cret-a"] }`, ``, []string{`-   entries = ["__keep__"]`}, false},
		"a new user":       {policy.KindUser, ``, `user "x" { tokens = ["s3cret"] }`, []string{`+ user "x" {`, `+   tokens = ["__keep__"]`}, false},
	} {
		before := stateOf(t, c.before)
		after := stateOf(t, c.after)
		differ := Differ{Secrecy: policy.SecrecyOfChange(before, after)}
		ref := policy.Ref{Kind: c.kind, Name: "x"}
		difference, _ := differ.Between(before, after, ref)
		for _, want := range c.want {
			if !strings.Contains(difference.Diff, want) {
				t.Errorf("%s: no %s in\n%s", name, want, difference.Diff)
			}
		}
		if all := fmt.Sprintf("%#v", difference); strings.Contains(all, "s3cret") || strings.Contains(all, string(policy.HashToken("s3cret-b"))) {
			t.Errorf("%s: a secret shows in %s", name, all)
		}
		differ.HideSecretChanges = true
		if hidden, differs := differ.Between(before, after, ref); differs == c.onlySecrets || strings.Contains(hidden.Diff, "secret") {
			t.Errorf("%s: with changes of secrets hidden, differs is %t, and the difference is\n%s", name, differs, hidden.Diff)
		}
	}
}

func TestTheDifferenceOfALongListHasOnlyTheEntriesThatChange(t *testing.T) {
	var common string
	for i := range 30 {
		common += fmt.Sprintf(`"e%d", `, i)
	}
	before := stateOf(t, `list "x" { entries = [`+common+`"a"] }`)
	after := stateOf(t, `list "x" { entries = [`+common+`"z"] }`)
	difference, _ := Differ{Secrecy: policy.SecrecyOfChange(before, after)}.Between(before, after, policy.Ref{Kind: policy.KindList, Name: "x"})
	const want = `  list "x" {
-   entries = ["a"]
+   entries = ["z"]
  }
  # entries that do not change, and are left out: 30
`
	if difference.Diff != want {
		t.Errorf("got\n%swant\n%s", difference.Diff, want)
	}
}

func TestADifferenceAddsAndRemovesWholeBlocks(t *testing.T) {
	user := func(names ...string) *policy.State {
		var tokens string
		for _, name := range names {
			tokens += fmt.Sprintf("token %q { value = %q }\n", name, name)
		}
		return stateOf(t, "user \"x\" {\n"+tokens+"}")
	}
	all := user("a", "b", "c")
	for name, fewer := range map[string]*policy.State{"a": user("b", "c"), "b": user("a", "c"), "c": user("a", "b")} {
		differ := Differ{Secrecy: policy.SecrecyOfChange(all, fewer)}
		ref := policy.Ref{Kind: policy.KindUser, Name: "x"}
		removed, _ := differ.Between(all, fewer, ref)
		added, _ := differ.Between(fewer, all, ref)
		const block = "%[1]s   token %[2]q {\n%[1]s     sha256 = \"__keep__\" /* %[3]s secret */\n%[1]s   }\n"
		if !strings.Contains(removed.Diff, fmt.Sprintf(block, "-", name, "old")) || !strings.Contains(added.Diff, fmt.Sprintf(block, "+", name, "new")) {
			t.Errorf("the block of token %s is split in\n%s\nor in\n%s", name, removed.Diff, added.Diff)
		}
	}
}
