package policy

import (
	"encoding/json"
	"regexp"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/schema"
)

func decodeFields(t *testing.T, kind Kind, fields string) (Object, error) {
	t.Helper()
	value, err := schema.ParseJSON([]byte("{" + fields + "}"))
	if err != nil {
		t.Fatal(err)
	}
	return Decode(kind, value)
}

func TestFaultsInRoutesAndUsers(t *testing.T) {
	const route, user = `"name":"r","url":"http://b",`, `"name":"u",`
	for _, c := range []struct {
		kind         Kind
		fields, want string
	}{
		{KindRoute, `"name":"r"`, "backend: a route needs either"},
		{KindRoute, route + `"match":{"path_prefix":"api"}`, `match.path_prefix: must start with "/"`},
		{KindRoute, route + `"match":{"path_prefix":"/api/*"}`, `takes no "*"`},
		{KindRoute, route + `"match":{"path_prefix":"/a//b"}`, `write "/a/b"`},
		{KindRoute, route + `"match":{"path_prefix":"/a%20b"}`, "without percent escapes"},
		{KindRoute, route + `"match":{"paths":["/a","/a)|(.*"]}`, "match.paths.1: the pattern is not a regular expression"},
		{KindRoute, route + `"match":{"query":{"a":"~["}}`, "match.query.a.0: the pattern is not a regular expression"},
		{KindRoute, route + `"match":{"headers":{"host":"a"}}`, "use hosts"},
		{KindRoute, route + `"match":{"anonymous":true},"auth":{"required":true}`, "only anonymous callers"},
		{KindRoute, route + `"auth":{"ignore_invalid_credentials":true}`, "needs required = false"},
		{KindRoute, route + `"request_headers":{"X-A":"1","x-a":"2"}`, `the same header as "X-A"`},
		{KindRoute, route + `"request_headers":{"X-A":"1\r\nX-B: 2"}`, "control characters"},
		{KindRoute, route + `"request_headers":{"X-A":"1\n  "}`, "holds a line break"},
		{KindRoute, route + `"request_headers":{"X A":"1"}`, "not the name of a header"},
		{KindRoute, route + `"request_headers":{"Host":"a b"}`, "not a host"},
		{KindRoute, route + `"response_headers":{"content-length":"1"}`, "authd sets this header itself"},
		{KindRoute, route + `"request_headers":{"X-A":"{{usr}}"}`, `did you mean "user"?`},
		{KindRoute, route + `"request_headers":{"X-A":"{{user"}`, `lacks its "}}"`},
		{KindRoute, route + `"cost_header":"a:b"`, "cost_header"},
		{KindUser, user + `"password":"p","passwordless":true`, "cannot be passwordless"},
		{KindUser, user + `"routes":[{` + route + `"priority":1}]`, "routes.0.priority"},
		{KindUser, user + `"routes":[{` + route + `"namespace":"other"}]`, "routes.0.namespace"},
		{KindUser, user + `"routes":[{` + route + `"cost":1},{` + route + `"cost":2}]`, "routes.1.name"},
		{KindProxyConfig, `"missing_route_status":200`, "between 400 and 599"},
	} {
		if _, err := decodeFields(t, c.kind, c.fields); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s gave %v, want %s", c.fields, err, c.want)
		}
	}
}

func TestUsersClashAndRefer(t *testing.T) {
	for want, users := range map[string][]string{
		"already has this user name": {`"name":"a","passwordless":true`, `"name":"b","username":"a","passwordless":true`},
		"values already belongs":     {`"name":"a","header_values":"v"`, `"name":"b","header_values":"v"`},
		"routes.0.backend":           {`"name":"a","routes":[{"name":"r","backend":"missing"}]`},
	} {
		var objects []Object
		for _, fields := range users {
			user, err := decodeFields(t, KindUser, fields)
			if err != nil {
				t.Fatal(err)
			}
			objects = append(objects, user)
		}
		if err := Check(objects); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v, want %s", users, err, want)
		}
	}
}

func TestSecretHeadersAreNeverShownButCanBeKept(t *testing.T) {
	written, err := decodeFields(t, KindUser, `"name":"u","header_values":"s3cret","routes":[{"name":"r","url":"http://b","request_headers":
		{"Authorization":"Bearer s3cret","x-api-key":"s3cret","Cookie":null,"X-Org":"7","X-Key-Owner":"{{user}}"}}]`)
	if err != nil {
		t.Fatal(err)
	}
	shown, _ := json.Marshal(Present(written))
	const want = `{"Authorization":"__keep__","Cookie":"","X-Key-Owner":"{{user}}","X-Org":"7","x-api-key":"__keep__"}`
	if !strings.Contains(string(shown), want) || strings.Contains(string(shown), "s3cret") {
		t.Errorf("the user reads as %s", shown)
	}
	readBack, err := Decode(KindUser, Present(written))
	if err != nil {
		t.Fatal(err)
	}
	state, _ := NewState().Apply(Command{Changes: []Change{Put(written)}})
	if _, result := state.Apply(Command{Changes: []Change{Put(readBack)}}); result.Err != nil || len(result.Changed) > 0 {
		t.Errorf("writing back what was read gave %+v", result)
	}
}

func FuzzPathPattern(f *testing.F) {
	for _, seed := range []string{"/a", "^/a$", "^/a", "/a$", "/a|/b", "/a.*", "(?i)/A", "(/a)", `\Q/a`, `/a\b`, ""} {
		f.Add(seed, "/a")
		f.Add(seed, "/a\nb")
	}
	f.Fuzz(func(t *testing.T, expression, text string) {
		pattern, err := PathPattern(expression)
		plain, plainErr := regexp.Compile(`(?s)\A(?:` + expression + `)\z`)
		if err == nil && plainErr == nil && pattern.Matches(text) != plain.MatchString(text) {
			t.Errorf("%q on %q gave %v", expression, text, pattern.Matches(text))
		}
	})
}

func FuzzParseTemplate(f *testing.F) {
	for _, seed := range []string{"", "a{{user}}b", "{{claim:a:b}}", "{{claim:}}", "{{{user}}", "{{{{{{", `{"a":{"b":1}}`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		_, _ = ParseTemplate(text)
		escaped := strings.ReplaceAll(text, "{{", "{{{{")
		template, err := ParseTemplate(escaped)
		var plain string
		for _, part := range template {
			plain += string(part.Placeholder) + part.Text
		}
		if validateText(escaped, maxTemplateSize) == nil && (err != nil || plain != text) {
			t.Errorf("%q, escaped, reads as %q, %v", text, plain, err)
		}
	})
}
