package config

import (
	"fmt"
	"strings"
	"testing"
)

// loadWith loads a config beside a file called in.txt, and returns its policy as HCL, or the error.
func loadWith(t *testing.T, name, text, input string) string {
	t.Helper()
	files, err := Load([]string{dirOf(t, name, text, "in.txt", input)})
	if err != nil {
		return err.Error()
	}
	return strings.Join(strings.Fields(printed(files)), " ")
}

func routeWith(body string) string { return "route \"r\" {\nurl = \"http://a\"\n" + body + "\n}" }

func TestAListFromAFile(t *testing.T) {
	const want = `allow = ["10.0.0.0/8", "192.0.2.7"]`
	for _, input := range []string{
		"10.0.0.0/8\n192.0.2.7",
		"\ufeff# offices\r\n\r\n 10.0.0.0/8 # London\r\n192.0.2.7\t#Paris\r\n\r\n",
		"10.0.0.0/8\r192.0.2.7\r",
		"10.0.0.0/8\r192.0.2.7\n",
		"\ufeff10.0.0.0/8\ufeff192.0.2.7\u00a0\u200b\n",
		"[\n\"10.0.0.0/8\", \"192.0.2.7\"]\n",
	} {
		for name, text := range map[string]string{
			"a.hcl":  routeWith(`ip_filter { allow = file("in.txt") }`),
			"a.json": `{"route": {"r": {"url": "http://a", "ip_filter": {"allow": "${file(\"in.txt\")}"}}}}`,
		} {
			if got := loadWith(t, name, text, input); !strings.Contains(got, want) {
				t.Errorf("%s with %q gave %s", name, input, got)
			}
		}
	}
	t.Setenv("AUTHD_TEST_LINES", "a\nb\n")
	for _, c := range []struct{ text, input, want string }{
		{routeWith(`auth { users = [file("in.txt"), "c"] }`), "a\nb\n", `users = ["a", "b", "c"]`},
		{routeWith(`auth { users = [file("in.txt")] }`), "#a #b\n", `users = ["#a #b"]`},
		{routeWith(`auth { users = env("AUTHD_TEST_LINES") }`), "", `users = ["a", "b"]`},
		{routeWith(`match { paths = file("in.txt") }`), "[0-9]+/[a-z]\n", `paths = ["[0-9]+/[a-z]"]`},
		{routeWith(`match { query = { v = file("in.txt") } }`), "1\n2", `["1", "2"]`},
		{`list "l" { entries = file("in.txt") }`, "a#b\n\\#c\nTeam \\#1 # why\n", `entries = ["#c", "Team #1", "a#b"]`},
		{`quota_config { rate_limit_exempt_paths = file("in.txt") }`, "a\nb", `paths = ["a", "b"]`},
		{`user "u" { tokens = file("in.txt") }`, "one\ntwo", `tokens = ["__keep__", "__keep__"]`},

		{`list "l" { entries = file("in.txt") }`, "a\nTeam #1", `in.txt: line 2: the "#" is ambiguous`},
		{`list "l" { entries = file("in.txt") }`, "a\tb", "in.txt: line 1: an entry cannot hold a tab"},
		{`list "l" { entries = file("in.txt") }`, `["a",`, "in.txt starts like JSON"},
		{routeWith(`ip_filter { deny = file("in.txt") }`), "# a\n10.0.0.1\n10.0.0.300", `in.txt:3: route "r": ip_filter.deny.1: "10.0.0.300" is not`},
	} {
		if got := loadWith(t, "a.hcl", c.text, c.input); !strings.Contains(got, c.want) {
			t.Errorf("%s with %q\ngave: %s\nwant: %s", c.text, c.input, got, c.want)
		}
	}
}

func TestAKeyOfSeveralLinesStaysOneKey(t *testing.T) {
	key := strings.Repeat("k", 64) + "\nrest"
	files := mustLoad(t, dirOf(t, "a.hcl", `encryption { previous_keys = [file("key")] }`, "key", key+"\n"))
	if got := files.Settings.Encryption.PreviousKeys; len(got) != 1 || string(got[0]) != key {
		t.Errorf("got %q", got)
	}
}

func TestAnEmptyInputOpensNoGuard(t *testing.T) {
	const jwt = "auth \"jwt\" \"j\" {\nalgorithms = [\"RS256\"]\njwks_url = \"https://a\"\n"
	const listener = "listener \"l\" {\naddress = \":1\"\n"
	for _, input := range []string{"", " \n"} {
		t.Setenv("AUTHD_TEST_EMPTY", input)
		for _, text := range []string{
			routeWith(`ip_filter { allow = %s }`),
			routeWith(`ip_filter { deny = [%s] }`),
			routeWith(`auth { roles = %s }`),
			routeWith(`auth { required = %s }`),
			routeWith(`auth { external = %s }`),
			routeWith(`namespace = %s`),
			routeWith(`match { path_prefix = "/${%s}" }`),
			routeWith(`match { headers = { X-Secret = %s } }`),
			"rule \"r\" {\naction = \"deny\"\nwhen = \"headers.X != '${%s}'\"\n}",
			jwt + "issuer = %s\n}",
			jwt + "audience = %s\n}",
			`list "banned" { entries = %s }`,
			listener + "ip_filter { allow = %s }\n}",
			listener + "tls {\ncert_file = \"c\"\nkey_file = \"k\"\nclient_ca_file = %s\n}\n}",
		} {
			for source, want := range map[string]string{
				`file("in.txt")`:               "in.txt is empty",
				`env("AUTHD_TEST_EMPTY")`:      "AUTHD_TEST_EMPTY is empty",
				`env("AUTHD_TEST_EMPTY", "x")`: "AUTHD_TEST_EMPTY is empty",
			} {
				if got := loadWith(t, "a.hcl", fmt.Sprintf(text, source), input); !strings.Contains(got, want) {
					t.Errorf("%s with %q gave %s", fmt.Sprintf(text, source), input, got)
				}
			}
		}
	}
	if got := loadWith(t, "a.hcl", routeWith(`ip_filter { allow = file("in.txt") }`), "# none\n"); !strings.Contains(got, "empty but for comments") {
		t.Error(got)
	}
}

func TestWhatIsMeantToBeEmptyStillLoads(t *testing.T) {
	t.Setenv("AUTHD_TEST_EMPTY", "")
	for _, text := range []string{
		routeWith(`ip_filter { allow = [] }`),
		routeWith(`ip_filter { allow = env("AUTHD_TEST_EMPTY", "") }`),
		routeWith(`ip_filter { allow = env("AUTHD_TEST_UNSET", "") }`),
		routeWith(`auth { roles = env("AUTHD_TEST_EMPTY") == "" ? "staff" : "gold" }`),
		routeWith(`request_headers = { X-Region = env("AUTHD_TEST_EMPTY") }`),
		`log_level = env("AUTHD_TEST_EMPTY")`,
	} {
		if got := errorIn("a.hcl", text); got != "no error" {
			t.Errorf("%s gave %s", text, got)
		}
	}
}

func TestAnUnquotedNumberKeepsItsSpellingOrIsRefused(t *testing.T) {
	for _, number := range []string{"007123", "7123.10", "7123e1", "7123.0", "7123-01-15", "-07123"} {
		for _, text := range []string{
			`user "u" { password = %s }`,
			`user "u" { password = env("AUTHD_TEST_UNSET", %s) }`,
			`user "u" { tokens = ["a", %s] }`,
			"user \"u\" {\ntokens = [\n1,\n%s,\n]\n}",
			`admin { root_token = %s }`,
			routeWith(`request_headers = { %s = "a" }`),
		} {
			text = fmt.Sprintf(text, number)
			got := errorIn("a.hcl", text)
			if !strings.Contains(got, "put it in double quotes") || (strings.Contains(got, "7123") && !strings.Contains(text, "route")) {
				t.Errorf("%s gave %s", text, got)
			}
		}
	}
	if got := errorIn("a.json", "{\"user\": {\n\"u\": {\n\"password\": 1.10}}}"); !strings.Contains(got, `a.json:3: user "u": password: without quotes`) {
		t.Error(got)
	}
	for _, text := range []string{
		`user "u" { password = 7123 }`,
		`user "u" { password = "007123" }`,
		`user "u" { roles = [1.5, -1, 123456789012345678901234567890] }`,
		"quota \"rate-limit\" \"q\" {\nrate = 1e3\ninterval = 60*60\nburst = 010\n}",
		"listener \"l\" {\naddress = \"unix:///run/a\"\nsocket_mode = 0660\n}",
	} {
		if got := errorIn("a.hcl", text); got != "no error" {
			t.Errorf("%s gave %s", text, got)
		}
	}
}

func TestAHashThatIsCutShortIsRefused(t *testing.T) {
	for _, hash := range []string{
		"$2a$04$" + strings.Repeat("a", 53),
		"$argon2id$v=19$m=19456,t=2,p=1$c2FsdHNhbHQ$" + strings.Repeat("A", 43),
	} {
		const text = `user "u" { password_hash = %q }`
		if got := errorIn("a.hcl", fmt.Sprintf(text, hash)); got != "no error" {
			t.Error(got)
		}
		if got := errorIn("a.hcl", fmt.Sprintf(text, hash[:len(hash)-1])); !strings.Contains(got, "cut short") {
			t.Error(got)
		}
	}
}

func TestOnlyANewObjectionToASettingIsRefused(t *testing.T) {
	load := func(text string) *Files {
		files, err := LoadExisting([]string{dirOf(t, "a.hcl", text)})
		if err != nil {
			t.Fatal(err)
		}
		return files
	}
	running := load("node_id = 01")
	if running.Settings.ID != "1" || running.CheckNewSettings(nil) == nil {
		t.Errorf("the id is %q, and the objections %v", running.Settings.ID, running.SettingsObjections)
	}
	if err := load("\nnode_id = 01").CheckNewSettings(running.SettingsObjections); err != nil {
		t.Error(err)
	}
	if load("node_id = 01\nadmin { root_token = 007 }").CheckNewSettings(running.SettingsObjections) == nil {
		t.Error("a new fault was let pass")
	}
}

func TestWhatIsProbablyNotMeantGetsAWarning(t *testing.T) {
	for text, want := range map[string]string{
		`user "u" { password = file("padded") }`:                     "padded starts or ends with white space",
		"user \"jose\u0301\" {}":                                     "has decomposed accents",
		`user "josé" { password = file("plain") }`:                   "",
		`namespace "n" { custom_metadata = { a = file("padded") } }`: "",
	} {
		files := mustLoad(t, dirOf(t, "a.hcl", text, "padded", "secret \n", "plain", "secret\r\n"))
		if got := strings.Join(files.Warnings, "\n"); !strings.Contains(got, want) || (want == "") != (got == "") {
			t.Errorf("%s gave %q", text, got)
		}
	}
}

func TestPastedJSONNamesItsFault(t *testing.T) {
	for text, want := range map[string]string{
		"// exported\n{}": "no comments", "{\"a\": 1,\n}": "no comma after", "```json\n{}": "Markdown", " \n": "is empty",
	} {
		if got := errorIn("a.json", text); !strings.Contains(got, want) {
			t.Errorf("%q gave %s", text, got)
		}
	}
}
