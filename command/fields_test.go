package command

import (
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode"

	"github.com/authd-proxy/authd/internal/policy"
)

func parseUserFields(stdin string, args ...string) (string, error) {
	body, err := process{stdin: strings.NewReader(stdin), stderr: io.Discard}.parseFields(args, family{policy.KindUser.Info()})
	encoded, _ := body.MarshalJSON()
	return string(encoded), err
}

func TestFields(t *testing.T) {
	t.Parallel()
	utf16 := filepath.Join(t.TempDir(), "user.json")
	if err := os.WriteFile(utf16, []byte("\xff\xfe{\x00\"\x00a\x00\"\x00:\x001\x00}\x00\r\x00\n\x00"), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		args        []string
		stdin, want string
	}{
		{args: []string{"roles=a", "roles=b", `roles=["c"]`}, want: `{"roles":["a","b","c"]}`},
		{args: []string{`password=["not a list"]`, "username=a=b"}, want: `{"password":"[\"not a list\"]","username":"a=b"}`},
		{args: []string{`password=\@home`}, want: `{"password":"@home"}`},
		{args: []string{"password=-"}, stdin: "two\r\nlines \r\n", want: `{"password":"two\nlines "}`},
		{args: []string{"password=-"}, stdin: "\ufeffsecret\r\n\r\n", want: `{"password":"secret"}`},
		{args: []string{"roles=new", "-"}, stdin: `{"roles":["old"],"namespace":"n"}`, want: `{"roles":"new","namespace":"n"}`},
		{args: []string{"@" + utf16}, want: `{"a":1}`},
		{args: []string{"request_headers.X.Y=1"}, want: `{"request_headers":{"X.Y":"1"}}`},
		{args: []string{`request_headers={"Cookie":null}`}, want: `{"request_headers":{"Cookie":null}}`},
		{args: []string{"routes.0.name=a", "routes.0.match.paths=[a-z]+", "routes.1.name=b"}, want: `{"routes":[{"name":"a","match":{"paths":"[a-z]+"}},{"name":"b"}]}`},

		{args: []string{"username=a", "username=b"}, want: "username: is given twice"},
		{args: []string{"password=half", "secret"}, want: "argument 2 must look like rate=100, @file.json or -; quote a value that contains spaces"},
		{args: []string{"routes.5.name=a"}, want: `routes.5.name: the items of a list are numbered in order from 0, so "5" must be at most 0`},
		{args: []string{"ip_filter=a", "ip_filter.allow=b"}, want: "ip_filter.allow: is given both as one value and in parts"},
		{args: []string{"-", "password=-"}, stdin: "{}", want: "password: standard input can be read only once"},
		{args: []string{"-"}, stdin: "{\n\"a\": 1,000}", want: "standard input is not a JSON object: line 2: a number with a comma is ambiguous: write it as in 1000 or 1.5"},
		{args: []string{"-"}, stdin: "{\n\n“a”: 1}", want: `standard input is not a JSON object: line 3: curly quotes are not valid here; write straight ones, as in "text"`},
		{args: []string{"-"}, stdin: "[]", want: "standard input is not a JSON object: expected an object, not a list"},
	} {
		got, err := parseUserFields(c.stdin, c.args...)
		if err != nil {
			got = err.Error()
		}
		if got != c.want {
			t.Errorf("%q:\n got %s\nwant %s", c.args, got, c.want)
		}
	}
}

func FuzzFields(f *testing.F) {
	f.Add("routes.0.match.paths=[\"a\"]", "routes.0.match.paths=b")
	f.Add("roles=a", "roles.1=b")
	f.Add("a..b=", "-")
	f.Fuzz(func(t *testing.T, first, second string) {
		// With an "@", the fuzzer would read files.
		first = strings.ReplaceAll(first, "@", "")
		second = strings.ReplaceAll(second, "@", "")
		if body, err := parseUserFields("{}", first, second); err == nil && !json.Valid([]byte(body)) {
			t.Errorf("%q %q gave %s", first, second, body)
		}
	})
}

func FuzzEscape(f *testing.F) {
	f.Add("plain é 名 \x1b[2J \u009b \u202e \r\n\t \xff")
	f.Fuzz(func(t *testing.T, text string) {
		if escaped := escape(text, ""); strings.ContainsFunc(escaped, func(r rune) bool { return !unicode.IsGraphic(r) }) {
			t.Errorf("%q became %q", text, escaped)
		}
	})
}
