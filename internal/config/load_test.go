package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/policy"
)

// dirOf writes files, given as names and texts in turn. A text that starts with "->" is a link.
func dirOf(t *testing.T, files ...string) string {
	t.Helper()
	dir := t.TempDir()
	for i := 0; i < len(files); i += 2 {
		path := filepath.Join(dir, files[i])
		err := os.MkdirAll(filepath.Dir(path), 0o700)
		if target, link := strings.CutPrefix(files[i+1], "->"); err == nil && link {
			err = os.Symlink(target, path)
		} else if err == nil {
			err = os.WriteFile(path, []byte(files[i+1]), 0o600)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func mustLoad(t *testing.T, patterns ...string) *Files {
	t.Helper()
	files, err := Load(patterns)
	if err == nil {
		err = files.Check()
	}
	if err != nil {
		t.Fatal(err)
	}
	return files
}

func printed(files *Files) string {
	objects, _ := files.Objects(policy.NewCheckingSealer()) // they have loaded once
	return string(Print(objects))
}

func errorIn(name, text string) string {
	files, err := Parse(name, []byte(text))
	if err == nil {
		err = files.Check()
	}
	if err == nil {
		return "no error"
	}
	return err.Error()
}

func TestAFaultNamesItsLineAndShowsIt(t *testing.T) {
	got := errorIn("a.hcl", "quota \"rate-limit\" \"q\" {\n  rate = 1\n  intervall = \"1m\"\n}\n")
	want := "a.hcl:3: unknown name \"intervall\"; did you mean \"interval\"?\n     3 |   intervall = \"1m\""
	if got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}

func TestFaults(t *testing.T) {
	const q = "quota \"rate-limit\" \"q\" {\n"
	for text, want := range map[string]string{
		"\nlistner \"a\" {}":                           `a.hcl:2: unknown name "listner"; did you mean "listener"?`,
		`quota "ratelimit" "q" {}`:                     `did you mean "rate-limit"?`,
		`quota "q" {}`:                                 "Missing name for quota",
		q + "}":                                        `a.hcl:1: quota "rate-limit" "q": rate: this field is required`,
		q + "rate = -1\n}":                             `a.hcl:2: quota "rate-limit" "q": rate: "-1" cannot be negative`,
		q + "rate = 1,000\n}":                          "a.hcl:2: a number with a comma is ambiguous",
		q + "rate = \"1,000\"\n}":                      `"1,000" is ambiguous`,
		q + "rate = 1e999999\n}":                       "exponent cannot have more than three digits",
		q + "rate = 1e999\n}":                          "is not a number",
		q + "rate = 1\ninterval = \"1,5s\"\n}":         `a.hcl:3: quota "rate-limit" "q": interval: "1,5s": a number with a comma is ambiguous`,
		"route \"r\" { max_body_size = \"1,000KiB\" }": "a number with a comma is ambiguous",
		"node_id = " + strings.Repeat("[for x in [1, 2, 3]: ", 30) + "1" + strings.Repeat("]", 30):        "more than 2 for expressions",
		q + "rate = 1\ngroup_by = \"entity_ip\"\n}":                                                       `a.hcl:3: quota "rate-limit" "q": group_by: "entity_ip" is not one of`,
		q + "rate = 1\ngroup_by = none\n}":                                                                "a.hcl:3: Variables not allowed: write text in double quotes",
		"node_id = “n1”":                                                                                  "a.hcl:1: curly quotes",
		"node_id = env(\"AUTHD_TEST_UNSET\")":                                                             "AUTHD_TEST_UNSET is not set, and no default is given",
		"node_id = file(\"missing\")":                                                                     "no such file",
		"user \"a\" {}\nuser \"a\" {}":                                                                    `a.hcl:2: user "a" is given twice; the first is at a.hcl:1`,
		"route \"r\" {\nbackend = \"apj\"\n}\nbackend \"api\" { urls = [\"http://a\"] }":                  `a.hcl:2: route "r": backend: backend "apj" does not exist; did you mean "api"?`,
		"listener \"a\" {\naddress = \":1\"\ntrusted_proxies = [\n\"10.0.0.0/8\",\n\"10.0.0.300\",\n]\n}": "a.hcl:5: ",
		"listener \"a\" { address = \":1\" }\nlistener \"a\" { address = \":2\" }":                        `a.hcl:2: listener "a" is given twice`,
		"cluster {\naddress = \"10.0.0.1:1\"\nkey = \"short\"\n}":                                         "a.hcl:3: cluster.key: a cluster key needs 32 characters",
		"cluster {\naddress = \"0.0.0.0:1\"\nkey = \"" + strings.Repeat("k", 32) + "\"\n}":                "set advertise",
		"namespace \"n\" {\ncustom_metadata = { a = 1, a = 2 }\n}":                                        `key "a" is given twice`,
		"node_id = " + strings.Repeat("[", 100_000):                                                       "nested more than 32 deep",
		"node_id = " + strings.Repeat("!", 100_000) + "true":                                              "more than 1000 operators",
		q + "rate = 1\n}\nquota \"rate-limit\" \"twin\" { rate = 2 }":                                     `exists under the name "q"`,
	} {
		if got := errorIn("a.hcl", text); !strings.Contains(got, want) {
			t.Errorf("%.200s\ngave: %s\nwant: %s", text, got, want)
		}
	}
}

func TestAFaultShowsNoSecretAndNoEscape(t *testing.T) {
	for _, text := range []string{
		`user "a" { pasword = "x", password = "hunter2" }`,
		"user \"a\" {\npasword = \"hunter2\"\n}",
		"user \"a\" {\npassword = \"hunter2\n}",
		"user \"a\" {\npassword = hunter2\n}",
		"user \"a\" {\ntokens = [\n\"fine\",\n\" hunter2\",\n]\n}",
		"cluster {\naddress = \"a:1\"\nkey = \"hunter2\"\n}",
		`backend "b" { urls = ["ftp://u:hunter2@host"] }`,
		"nodeid = \"\x1b[2J\"",
	} {
		if got := errorIn("a.hcl", text); got == "no error" || strings.Contains(got, "hunter2") || strings.Contains(got, "\x1b") {
			t.Errorf("%s\ngave: %s", text, got)
		}
	}
}

func TestJSONSaysWhatHCLSays(t *testing.T) {
	t.Setenv("AUTHD_TEST_RATE", "7")
	dir := dirOf(t,
		"a.hcl", "quota \"rate-limit\" \"q\" {\nrate = 7\nstack = true\ngroup_by = \"none\"\n}\nroute \"r\" {\nurl = \"http://a\"\nmatch { path_prefix = \"/é/\" }\n}",
		"a.json", "\ufeff"+`{"quota": {"Rate-Limit": {"q": {"rate": "${env(\"AUTHD_TEST_RATE\")}", "stack": "TRUE", "group_by": "None"}}},
			"route": {"r": {"url": "http://a", "match": {"path_prefix": "/é/"}}}}`)
	fromHCL := printed(mustLoad(t, dir+"/a.hcl"))
	fromJSON := printed(mustLoad(t, dir+"/a.json"))
	if fromHCL != fromJSON || !strings.Contains(fromHCL, "/é/") {
		t.Errorf("HCL gave:\n%s\nJSON gave:\n%s", fromHCL, fromJSON)
	}
	for text, want := range map[string]string{
		"{\n\"node_idd\": 1}":                                        `a.json:2: unknown name "node_idd"; did you mean "node_id"?`,
		"{\n\"node_id\": 1,\n}":                                      "a.json:3: this is not valid JSON",
		strings.Repeat("[", 1_000_000):                               "not valid JSON",
		"{\n\"max_keys\": 1,000}":                                    "a.json:2: this is not valid JSON: a number with a comma",
		"{\n“node_id”: 1}":                                           "a.json:2: this is not valid JSON: curly quotes",
		"{\n\"node_id\": \"${" + strings.Repeat("(", 10_000) + "\"}": "a.json:2: nested more than 32 deep",
		`{"node_id": "n${1e99999999}"}`:                              "exponent cannot have more than three digits",
		"":                                                           "not valid JSON",
	} {
		if got := errorIn("a.json", text); !strings.Contains(got, want) {
			t.Errorf("%.40s\ngave: %s\nwant: %s", text, got, want)
		}
	}
}

func TestADirectoryAsEditorsAndKubernetesLeaveIt(t *testing.T) {
	dir := dirOf(t,
		"..2026_01_01/node.hcl", "data_dir = \"data\"\nadmin { root_token = file(\"token\") }",
		"..data", "->..2026_01_01", "node.hcl", "->..data/node.hcl",
		"token", "\ufeffs3cret\r\n\r\n", "users.HCL", `user "a" {}`,
		"node.hcl~", "broken", "node.hcl.bak", "broken", ".node.hcl.swp", "broken", ".#node.hcl", "->nowhere", "#node.hcl#", "broken",
		"old.hcl/x.hcl", "broken")
	for _, patterns := range [][]string{{dir}, {dir + "/*"}, {dir, dir + "/*.hcl", dir + "/users.HCL"}} {
		files := mustLoad(t, patterns...)
		if s := files.Settings; string(s.DataDir) != dir+"/data" || s.Admin.RootToken != "s3cret" || len(files.Blocks) != 1 {
			t.Errorf("%v gave %+v, %+v and %d blocks", patterns, s, s.Admin, len(files.Blocks))
		}
	}
}

func TestASecretKeepsItsBytes(t *testing.T) {
	const decomposed = "se\u0301same"
	t.Setenv("AUTHD_TEST_SECRET", decomposed)
	for _, source := range []string{`file("sécret")`, `env("AUTHD_TEST_SECRET")`} {
		files := mustLoad(t, dirOf(t, "a.hcl", "admin { root_token = "+source+" }", "sécret", decomposed+"\n"))
		if got := string(files.Settings.Admin.RootToken); got != decomposed {
			t.Errorf("%s gave %+q", source, got)
		}
	}
}

func TestFilesThatCannotBeRead(t *testing.T) {
	for pattern, want := range map[string]string{
		t.TempDir():                      "no .hcl or .json file found",
		t.TempDir() + "/*.hcl":           "no .hcl or .json file found",
		t.TempDir() + "/a.hcl":           "a.hcl: no such file",
		dirOf(t, "a.hcl", "->gone"):      "the symbolic link is broken",
		dirOf(t, "a.hcl", "\n# caf\xe9"): "a.hcl: line 2: byte 0xE9 is not UTF-8",
		dirOf(t, "a.hcl", `node_id = "a"`, "b.hcl", `node_id = "b"`): "b.hcl:1: node_id is given twice; the first is at ",
	} {
		if _, err := Load([]string{pattern}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestTheFingerprintCoversFilesReadByFile(t *testing.T) {
	dir := dirOf(t, "a.hcl", `node_id = file("id")`, "id", "one")
	before := mustLoad(t, dir).Fingerprint
	if mustLoad(t, dir).Fingerprint != before {
		t.Error("the fingerprint changed by itself")
	}
	if err := os.WriteFile(dir+"/id", []byte("two"), 0o600); err != nil {
		t.Fatal(err)
	}
	if mustLoad(t, dir).Fingerprint == before {
		t.Error("the fingerprint missed a change")
	}
}

func FuzzWhatLoadsPrintsBackTheSame(f *testing.F) {
	f.Add("namespace \"n\" {\ncustom_metadata = { \"a b\" = \"$${x} %%{y} \\\"\\n\" }\n}")
	f.Add("quota_config {\nrate_limit_exempt_paths = []\n}\nquota \"concurrency\" \"c\" {\nmax_concurrent = 1\nmax_queue = 0\n}")
	f.Add("user \"u\" {\npassword = \"p\"\ntokens = [\"t\"]\n}\nquota \"rate-limit\" \"q\" {\nrate = 0.5\ninterval = 90\n}")
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(text, "file") {
			return // the fuzzer must not read arbitrary files
		}
		files, err := Parse("a.hcl", []byte(text))
		if err != nil {
			return
		}
		first := printed(files)
		again, err := Parse("b.hcl", []byte(first))
		if err != nil {
			t.Fatalf("%s\ndoes not load: %v", first, err)
		}
		if second := printed(again); second != first {
			t.Errorf("%s\nprinted back as:\n%s", first, second)
		}
	})
}

func FuzzJSONLoadsOrNamesItsFault(f *testing.F) {
	f.Add(`{"node_id": "${env(\"X\", 1)}", "quota": {"rate-limit": {"q": {"rate": 1, "interval": "1m"}}}}`)
	f.Add(`{"user": {"u": {"tokens": ["t"], "route": [{"r": {"url": "http://a", "match": {"paths": ["/%{if true}a%{endif}"]}}}]}}}`)
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(text, "file") || strings.Contains(text, `\u`) {
			return // the fuzzer must not read arbitrary files
		}
		files, err := Parse("a.json", []byte(text))
		if err == nil {
			_, err = Parse("b.hcl", []byte(printed(files)))
			if err != nil {
				t.Errorf("%s\ndoes not load: %v", printed(files), err)
			}
		} else if strings.ContainsAny(err.Error(), "\x1b\r") {
			t.Errorf("the error %q would act on a terminal", err)
		}
	})
}
