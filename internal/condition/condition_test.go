package condition

import (
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"strings"
	"testing"
)

func sample() *Input {
	r := httptest.NewRequest(http.MethodPost, "/a/b?debug=0&debug=1&q=x+y&bad=%zz&flag", nil)
	r.Header = http.Header{
		"User-Agent": {"curl/8"}, "X-Tag": {"one", "two"}, "Cookie": {`a=1; theme="dark"`, "b=\\"},
		"Authorization": {"Bearer hunter2"}, "X-Long": {strings.Repeat("a,", 30_000)},
	}
	table := func(m Matching, entries map[string]string) *Table { return NewTable(m, 0, maps.All(entries)) }
	return &Input{
		Request: r, Path: "/a/b", RawPath: "/a/%62", Host: "www.example.com", Address: netip.MustParseAddr("10.1.2.3"),
		User: "corp:ann", Roles: []string{"gold", "staff"}, Claims: map[string][]string{"org": {"acme"}, "groups": {"x", "y"}},
		Status: 503, ResponseHeader: http.Header{"Server": {"old"}},
		Tables: Tables{
			{Name: "bad-ips"}:            table(IP, map[string]string{"10.1.0.0/16": "", "2001:db8::/32": "", "192.0.2.1": ""}),
			{Name: "sites"}:              table(Domain, map[string]string{"example.com": ""}),
			{Name: "zones", IsMap: true}: table(IP, map[string]string{"10.0.0.0/8": "wide", "10.1.2.0/24": "near", "0.0.0.0/0": "far"}),
			{Name: "areas", IsMap: true}: table(Prefix, map[string]string{"/": "root", "/a/": "a", "/a/b/c": "deep"}),
			{Name: "tiers", IsMap: true}: table("", map[string]string{"corp:ann": "gold"}),
		},
	}
}

var truths = []string{
	`method == 'POST' && path startsWith '/a/' && host endsWith '.example.com' && scheme == 'http'`,
	`uri startsWith '/a/%62?debug' && raw_query contains '%zz' && content_length == 0`,
	`headers['user-agent'] matches '^curl/\\d' && headers.Absent == '' && headers['X-Tag'] == 'one, two'`,
	`path not matches 'c$' && 'x-tag' in headers && 'Absent' not in headers`,
	`'two' in headers['X-Tag'] && 'on' not in headers['X-Tag'] && all(headers['X-Tag'], len(#) == 3)`,
	`query.debug == '0' && '1' in query.debug && query.q == 'x y' && query.bad == '%zz' && 'flag' in query`,
	`cookies.theme == 'dark' && cookies.b == '\\' && 'c' not in cookies`,
	`in_cidr(address, '192.168.0.0/16', '10.0.0.0/8') && !in_cidr(address, ['::/0', '10.1.2.4']) && !in_cidr('junk', '0.0.0.0/0')`,
	`address in lists['bad-ips'] && '::ffff:192.0.2.1' in lists['bad-ips'] && '2001:DB8::1' in lists['bad-ips']`,
	`'10.2.0.0' not in lists['bad-ips'] && '' not in lists['bad-ips'] && 'junk' not in maps.zones`,
	`host in lists.sites && 'EXAMPLE.com.' in lists.sites && 'badexample.com' not in lists.sites`,
	`maps.zones[address] == 'near' && maps.zones['8.8.8.8'] == 'far' && maps.zones['::1'] == '' && maps.areas[path] == 'a'`,
	`maps.tiers[user] == 'gold' && 'corp' not in maps.tiers`,
	`authenticated && 'staff' in roles && claims.org == 'acme' && 'y' in claims.groups && claims?.none == ''`,
	`!tls.enabled && tls.version == '' && !cert.verified && len(cert.dns_names) == 0`,
	`status in 500..599 && response_headers.server == 'old' && method in ['GET', 'POST']`,
	`any(roles, # startsWith 'st') && count(roles, # matches 'o') == 1 && url_encode('a&b') == 'a%26b'`,
	`len(filter(roles, # != '')) == 2 && first(map(roles, upper(#))) == 'GOLD' && (none(roles, # == 'x') || none(roles, # == 'y'))`,
}

func TestConditions(t *testing.T) {
	for _, text := range truths {
		for want, source := range map[bool]string{true: text, false: "!(" + text + ")"} {
			p, err := Compile(source, Answered)
			if err != nil {
				t.Errorf("%s: %v", source, err)
			} else if got, err := p.Holds(sample()); got != want || err != nil {
				t.Errorf("%s gave %v, %v", source, got, err)
			}
		}
	}
}

func TestFaultsAreFoundWhenWritten(t *testing.T) {
	for text, want := range map[string]string{
		`methd == 'GET'`:                  `no variable "methd"; did you mean "method"? (column 1)`,
		`true && tls.versoin == ''`:       `did you mean "tls.version"`,
		`method == 1`:                     "mismatched types string and int",
		`headers.x > 1`:                   "mismatched types",
		`path`:                            "true or false",
		`method ==`:                       "unexpected token",
		`status == 200`:                   `phase = "response"`,
		`path matches '('`:                "missing closing )",
		`path matches host`:               "written out",
		`in_cidr(address, '10.0.0.0/33')`: "not an IP address",
		`in_cidr(1, '10.0.0.0/8')`:        "cannot use int",
		`address in lists[host]`:          "outright",
		`lists.a[host] == ''`:             "a list has no values",
		`len(headers) > 1`:                "needs a name",
		`$env != nil`:                     "no variable",
		`let a = path; a == ''`:           "let is not",
		`repeat('a', 9) == ''`:            "not available",
		`lowr(path) == ''`:                `did you mean "lower"`,
		`path.Foo() == ''`:                "no function",
		`path matches '` + strings.Repeat("a{999}", 6) + `'`: "too large",
		strings.Repeat(" ", maxSize) + "true":                "longer than",
		strings.Repeat("true || ", 300) + "true":             "maximum allowed nodes",
	} {
		if _, err := Compile(text, Authorised); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "\n") {
			t.Errorf("%.60s gave %v, want %s", text, err, want)
		}
	}
}

func TestFailuresWhileRunning(t *testing.T) {
	grow := "path"
	for range 12 {
		grow = "replace(" + grow + ", '', '0123456789')"
	}
	for text, want := range map[string]string{
		`int(headers.Authorization) > 1`:                          "not of the form",
		`roles[5] == ''`:                                          "out of range",
		`any(1..200, any(1..200, # < 0))`:                         "more work",
		`any(1..1000, headers['X-Long'] == '')`:                   "more work",
		`any(1..5000, any(roles, any(roles, # == '')))`:           "more work",
		`headers['X-Long'] matches '(a|,){500}b'`:                 "more work",
		`len(1..100000000) == 0`:                                  "more work",
		`replace(headers['X-Long'], '', headers['X-Long']) == ''`: "more work",
		grow + ` == ''`:                                           "more work",
		strings.Repeat("url_encode(", 200) + "headers['X-Long']" + strings.Repeat(")", 200) + " == ''": "more work",
	} {
		p, err := Compile(text, Authorised)
		if err != nil {
			t.Fatalf("%s: %v", text, err)
		}
		if holds, err := p.Holds(sample()); holds || err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%.80s gave %v, %v, want %s", text, holds, err, want)
		}
	}
}

func TestUses(t *testing.T) {
	p, err := Compile(`address in lists.a && maps["b-c"][user] == ""`, Answered)
	if want := []TableName{{"a", false}, {"b-c", true}}; err != nil || p.Stage != Identified || !slices.Equal(p.Tables, want) {
		t.Fatalf("got %+v, %v", p, err)
	}
}

func bracket(part Part, text string) (string, error) {
	if part.IsPlaceholder() {
		return "<" + text + ">", nil
	}
	return text, nil
}

func TestTemplates(t *testing.T) {
	for text, want := range map[string]string{
		"":                               "",
		"plain }}":                       "plain }}",
		"a{{{{b}} {{ user }}{{roles}}.":  "a{{b}} <corp:ann><gold,staff>.",
		"{{claim:org}}/{{status + 1}}":   "<acme>/<504>",
		"{{map(roles, upper(#))}}":       "<GOLD,STAFF>",
		"{{maps.zones[address]}}{{nil}}": "<near><>",
	} {
		template, err := ParseTemplate(text, Answered)
		if err != nil {
			t.Fatalf("%s: %v", text, err)
		}
		if got, err := template.Expand(sample(), bracket); got != want || err != nil {
			t.Errorf("%s gave %q, %v, want %q", text, got, err, want)
		}
	}
	for _, text := range []string{"{{user", "{{}}", "{{usr}}", "{{message}}", "{{ {a: 1} }}", strings.Repeat("{{user}}", 33)} {
		if _, err := ParseTemplate(text, Answered); err == nil {
			t.Errorf("%s was accepted", text)
		}
	}
}

func FuzzTemplate(f *testing.F) {
	for _, text := range truths {
		f.Add("a{{{{ {{" + text + "}}")
	}
	in := sample()
	f.Fuzz(func(t *testing.T, text string) {
		if template, err := ParseTemplate(text, Refused); err == nil {
			if out, err := template.Expand(in, bracket); len(out) > maxExpansion || (err != nil && strings.Contains(err.Error(), "hunter2")) {
				t.Fatalf("got %d bytes, %v", len(out), err)
			}
		}
	})
}

func BenchmarkCondition(b *testing.B) {
	in := sample()
	entries := map[string]string{}
	for i := range 100_000 {
		key, _ := IP.Settle(fmt.Sprintf("%d.%d.%d.0/%d", 11+i>>16, i>>8&255, i&255, 24+i%9))
		entries[key] = ""
	}
	in.Tables[TableName{Name: "large"}] = NewTable(IP, len(entries), maps.All(entries))
	for name, text := range map[string]string{"plain": `method == 'TRACE' || path startsWith '/debug/'`, "list": `address in lists.large`} {
		p, _ := Compile(text, Arrived)
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if holds, err := p.Holds(in); holds || err != nil {
					b.Fatal(holds, err)
				}
			}
		})
	}
}
