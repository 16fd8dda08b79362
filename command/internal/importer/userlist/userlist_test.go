package userlist

import (
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/textfile"
)

const hash = "$apr1$s4lt$F18sYSmTfs8YFADY8Cl7g1"

func file(text string) File { return File{"f", []byte(strings.ReplaceAll(text, "HASH", hash))} }

func wantHCL(t *testing.T, got []byte, err error, want string) {
	t.Helper()
	want = strings.ReplaceAll(want, "HASH", hash)
	if err != nil || strings.Join(strings.Fields(string(got)), " ") != strings.Join(strings.Fields(want), " ") {
		t.Errorf("got %v and\n%s\nwant\n%s", err, got, want)
	}
}

func wantError(t *testing.T, input string, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "s3cret") {
		t.Errorf("%q gave %v, want %q and no secret", input, err, want)
	}
}

func TestHtpasswd(t *testing.T) {
	got, err := FromHtpasswd(file("# staff\nann:HASH\n\n bo b:HASH:a comment\nbo_b:{PLAIN}${x}"), file("ops: ann \"bo b\" gone\ndev : ann\nops: ann"))
	wantHCL(t, got, err, `
user "ann" { roles = ["ops", "dev"] password_hash = "HASH" }
user "bo_b_" { roles = ["ops"] username = "bo b" password_hash = "HASH" }
user "bo_b" { password = "$${x}" }`)
	for input, want := range map[string]string{
		"":                          "lists no users",
		"s3cret":                    "f:1: expected a name",
		"ann:":                      "f:1: the user \"ann\": the password is missing",
		"ann:HASH\nbob:{SHA}s3cret": "f:2: the user \"bob\": password_hash: the value is not a bcrypt",
		"ann:HASH\n\nann:HASH":      "f:3: the user \"ann\" is already on line 1",
	} {
		_, err := FromHtpasswd(file(input), File{})
		wantError(t, input, err, want)
	}
	_, err = FromHtpasswd(file("ann:HASH"), file("ops: ann, bob"))
	wantError(t, "commas", err, "no commas")
}

const haproxyConfig = `
global
  user haproxy
  group haproxy
userlist staff # who may come in
  group ops users ann,bob
  group dev
  user ann password HASH groups dev
  user bob insecure-password 'a "b"'\ c\#d"\$" # a comment
  user cy insecure-password "${CY}"
frontend web
  http-request set-header X "$UNCLOSED
`

func TestHAProxy(t *testing.T) {
	const want = `
user "ann" { roles = ["dev", "ops"] password_hash = "HASH" }
user "bob" { roles = ["ops"] password = "a \"b\" c#d$" }
user "cy" { password = env("CY") }`
	got, err := FromHAProxy(file(haproxyConfig), "")
	wantHCL(t, got, err, want)
	two := file("userlist other\nuser ann insecure-password x\n" + haproxyConfig)
	got, err = FromHAProxy(two, "staff")
	wantHCL(t, got, err, want)
	for _, name := range []string{"", "none"} {
		_, err = FromHAProxy(two, name)
		wantError(t, name, err, `-userlist: ["other" "staff"]`)
	}
	for line, want := range map[string]string{
		"user ann password s3cret":               "f:2: the user \"ann\": password_hash",
		"user ann passwd s3cret":                 "f:2: a user's options",
		"user ann insecure-password my s3cret":   "f:2: expected",
		"user ann insecure-password 's3cret":     "f:2: a quote is not closed",
		`user ann insecure-password "a$s3cret"`:  "f:2: a variable must be a whole word",
		`user "$NAME" insecure-password s3cret`:  "f:2: only a password",
		"group ops users nobody":                 "f:2: the list has no user \"nobody\"",
		".if defined(X)\nuser ann password HASH": "f:2: expected",
	} {
		_, err := FromHAProxy(file("userlist l\n"+line), "")
		wantError(t, line, err, want)
	}
}

func FuzzImportsLoad(f *testing.F) {
	f.Add("ann:" + hash + "\nb b:{PLAIN}x")
	f.Add(string(file(haproxyConfig).Text))
	f.Add("userlist l\nuser a\\ b insecure-password %{x} groups g")
	f.Fuzz(func(t *testing.T, input string) {
		text, err := textfile.Decode([]byte(input))
		if err != nil {
			return
		}
		first, _ := FromHtpasswd(File{Text: text}, File{Text: text})
		second, _ := FromHAProxy(File{Text: text}, "")
		for _, hcl := range [][]byte{first, second} {
			if _, err := config.Parse("out.hcl", hcl); err != nil && !strings.Contains(string(hcl), "env(") {
				t.Errorf("%s does not load: %v", hcl, err)
			}
		}
	})
}
