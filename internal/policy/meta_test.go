package policy_test

import (
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/policy"
)

func TestEveryKindInAFileHasAnOwner(t *testing.T) {
	for _, info := range policy.Kinds() {
		if field, _ := policy.StructOf(info).FieldByName("Meta"); field.Anonymous != (info.Block != "") {
			t.Errorf("%s must embed Meta if, and only if, files can hold it", info.Kind)
		}
	}
}

func TestBadDescriptionsOwnersAndTokensNameTheirCause(t *testing.T) {
	hash := string(policy.HashToken("s3cret"))
	for fields, want := range map[string]string{
		`description = "two\nlines"`:                                                        "",
		`description = "\u001b[2J"`:                                                         "control characters",
		`description = "` + strings.Repeat("x", 4097) + `"`:                                 "longer than 4096",
		`owner = "a b"`:                                                                     "not a valid name",
		"route \"r\" {\nurl = \"http://a\"\nowner = \"git\"\n}":                             "the block around it",
		`token "a" {}`:                                                                      "give the token as value",
		`token "a b" { value = "x" }`:                                                       "not a valid name",
		`token "a" { sha256 = "s3cret" }`:                                                   "64 hexadecimal digits, and this text has 6",
		`token "a" { sha256 = "g` + hash[1:] + `" }`:                                        "other characters",
		`token "a" { sha256 = "` + string(policy.HashToken("")) + `" }`:                     "empty token",
		"token \"a\" {\nvalue = \"x\"\nsha256 = \"" + hash + "\"\n}":                        "not both",
		"token \"a\" { value = \"x\" }\ntoken \"a\" { value = \"y\" }":                      "given twice",
		"token \"a\" { value = \"s3cret\" }\ntoken \"b\" { sha256 = \"" + hash + "\" }":     `the same token under the name "a"`,
		"tokens = [\"x\"]\ntoken \"a\" { value = \"x\" }":                                   "the same token in tokens",
		"token \"a\" { sha256 = \"" + hash + "\" }\n}\nuser \"v\" {\ntokens = [\"s3cret\"]": "already belongs to",
	} {
		files, err := config.Parse("test.hcl", []byte("user \"u\" {\n"+fields+"\n}"))
		if err == nil {
			err = files.Check()
		}
		if (err == nil) != (want == "") || (err != nil && !strings.Contains(err.Error(), want)) {
			t.Errorf("%.80s: got %v, want %q", fields, err, want)
		}
	}
}
