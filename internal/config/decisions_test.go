package config

import (
	"strings"
	"testing"
)

func TestMistakesInDecisionSettingsAreNamed(t *testing.T) {
	quota := func(name, fields string) string {
		return "quota \"rate-limit\" \"" + name + "\" {\n" + fields + "\n}\n"
	}
	descriptor := func(entries string) string { return "\ndescriptor {\ndomain = \"d\"\nentries = " + entries + "\n}" }
	const listener = "listener \"l\" {\naddress = \"127.0.0.1:0\"\nmode = \"decision\"\n"
	const tls = "tls {\ncert_file = \"c\"\nkey_file = \"k\"\nclient_ca_file = \"ca\"\n"
	onA := "rate = 1" + descriptor(`["a"]`)
	for text, want := range map[string]string{
		listener + "}":          "trusted_proxies",
		listener + tls + "}\n}": "",
		listener + tls + "client_auth = \"optional\"\n}\n}":                              "trusted_proxies",
		`route "r" { forward = true }`:                                                   "needs either backend or url",
		quota("q", "rate = 1\nallow_debt = true"):                                        "allow_debt",
		quota("q", "rate = 0\ndirect = true"):                                            "above 0",
		quota("q", "rate = 1\ndirect = true\npath = \"a/\""):                             "path",
		quota("q", "rate = 1\ndirect = true\ngroup_by = \"ip\""):                         "group_by",
		quota("q", "rate = 1\ndirect = true\ncount = \"errors\""):                        "count",
		quota("q", "direct = true\n"+onA):                                                "not both",
		quota("q", "rate = 1"+descriptor(`[]`)):                                          "entries",
		quota("q", "rate = 1"+descriptor(`["a="]`)):                                      "has no value",
		quota("q", "rate = 1"+descriptor(`["=b"]`)):                                      "needs a key",
		quota("q", onA) + quota("r", onA):                                                "same descriptor",
		quota("q", onA) + quota("r", "rate = 1") + quota("s", "rate = 1\ndirect = true"): "",
	} {
		files, err := Parse("test.hcl", []byte(text))
		if err == nil {
			err = files.Check()
		}
		if (err == nil) != (want == "") || (err != nil && !strings.Contains(err.Error(), want)) {
			t.Errorf("%s\ngave %v, want %q", text, err, want)
		}
	}
}
