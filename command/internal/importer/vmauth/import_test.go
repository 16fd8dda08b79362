package vmauth

import (
	"fmt"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

func TestWhatIsPrinted(t *testing.T) {
	t.Setenv("TOKEN", "t")
	t.Setenv("PORT", "8428")
	t.Setenv("LIMIT", "7")
	result, err := convert(t, `
users:
- &writer
  name: team a
  bearer_token: %{TOKEN}
  url_prefix: https://store:%{PORT}/cost/$%{PORT}
  tls_ca_file: ca.pem
  metric_labels: {team: a}
  max_concurrent_requests: %{LIMIT}
- <<: *writer
  bearer_token: ""
  mtls: {organizational_unit: finance}
  metric_labels:
  max_concurrent_requests: 0
unauthorized_user:
  max_concurrent_requests: 2
  url_prefix: http://store
`, "-maxQueueDuration=3s")
	testutil.Must(t, err)
	const want = `# Policy converted from vmauth. Add node settings, such as a listener, in another file.
# auth.yml: line 7: a relative path now starts from the directory of the HCL file
# auth.yml: line 12: a listener must ask for client certificates

backend "team-a-default" {
  urls = ["https://store:${env("PORT")}/cost/${"$"}${env("PORT")}"]
  tls {
    ca_file = "ca.pem"
  }
}

user "team-a" {
  tokens                  = [env("TOKEN")]
  max_concurrent_requests = env("LIMIT")
  queue_timeout           = "3s"
  metric_labels           = { "team" = "a" }
  forward_credentials     = true
  route "default" {
    backend = "team-a-default"
  }
}

user "team-a-2" {
  forward_credentials = true
  mtls {
    organizational_unit = "finance"
  }
  route "default" {
    backend = "team-a-default"
  }
}

namespace "anonymous" {}

quota "concurrency" "anonymous" {
  path           = "anonymous/"
  max_concurrent = 2
  queue_timeout  = "3s"
}

route "anonymous-default" {
  namespace = "anonymous"
  url       = "http://store"
  match {
    anonymous = true
  }
  auth {
    ignore_invalid_credentials = true
  }
}

proxy_config {
  missing_route_status = 400
  forwarded_for        = "append"
}
`
	if string(result.HCL) != want {
		t.Errorf("got:\n%s", result.HCL)
	}
	state := load(t, result.HCL, policy.NewCheckingSealer())
	if got := policy.Get[*policy.Backend](state, "team-a-default").URLs[0]; got != "https://store:8428/cost/$8428" {
		t.Errorf("the URL is %s", got)
	}
}

func TestLogsAndLabels(t *testing.T) {
	t.Parallel()
	result, err := convert(t, `
unauthorized_user:
  url_prefix: http://a
  metric_labels: {dc: eu}
  access_log: {filters: {skip_status_codes: [200, 204]}}`)
	testutil.Must(t, err)
	if len(result.Notes) != 1 || !strings.Contains(result.Notes[0], "line 5: ") || !strings.Contains(result.Notes[0], "access_log { skip_statuses = [200, 204] }") {
		t.Errorf("the notes are %q", result.Notes)
	}
	if labels := policy.Get[*policy.ProxyConfig](load(t, result.HCL, policy.NewCheckingSealer()), "").AnonymousMetricLabels; labels["dc"] != "eu" {
		t.Errorf("the labels are %v", labels)
	}
}

func TestFaultsNameTheirLine(t *testing.T) {
	t.Parallel()
	const user = "users:\n- username: u\n  url_prefix: http://a\n  "
	const jwt = "- jwt: {oidc: {issuer: 'https://id.test'}}\n"
	const entry = user + "url_map:\n  - url_prefix: http://b\n    "
	for text, want := range map[string]string{
		"users: [\n": "this is not valid YAML",
		"users:\n- username: u\n  password:\u00a0\"s3cret\"\n  name: n": "no-break space",
		"just text":                                         "line 1: expected keys and values",
		"user: []":                                          `line 1: the key "user" does not belong here; did you mean "users"?`,
		"users:\n-\n":                                       "line 2: this item of the list is empty",
		"users: []\n---\nusers: []":                         "line 3: vmauth reads only the first",
		"users: &a [*a]":                                    "line 1: the file is too large or too deep",
		"users:\n- url_prefix: http://a":                    "line 2: a user needs exactly one",
		"users:\n- password: s3cret":                        "line 2: a password needs a username",
		"users:\n- {password:s3cret}":                       `line 2: the key "password" does not belong`,
		user + "password: *s3cret":                          "line 4: this is not valid YAML: this alias has no anchor",
		user + "password: [s3cret]":                         "line 4: expected plain text",
		user + "bearer_token: s3cret":                       "line 2: a user needs exactly one",
		user + "username: v":                                `line 4: "username" is given twice`,
		user + "jwt: {}":                                    "line 2: a user needs exactly one",
		user + "access_log: {filter: {}}":                   `line 4: the key "filter" does not belong`,
		"- jwt: {skip_verify: true}":                        "line 1: skip_verify cannot be carried over",
		"- jwt: {public_keys: [s3cret]}":                    `line 1: as auth "jwt" "jwt": public_key`,
		jwt + "- jwt: {}":                                   "line 2: a second user with jwt",
		jwt + "  url_prefix: 'http://a/{{.MetricsTenant}}'": "line 2: a placeholder",
		jwt + "  metric_labels: {a: b}":                     "line 2: metric_labels cannot be carried over",
		"users:\n- name: n\n\tusername: u":                  "line 3 is indented with a tab",
		"```yaml\nusers:\n```":                              "line 1 is a Markdown fence",
		"users:\n- name:\u00a0n\n  username: u":             "line 2 holds a no-break space",
		user + "keep_original_host: maybe":                  `line 4: "maybe" is not true or false`,
		user + "max_concurrent_requests: 1,5":               `line 4: "1,5" is not a whole number`,
		user + "max_concurrent_requests: ''":                `line 4: "" is not a whole number`,
		user + "load_balancing_policy: hash":                "line 4: the balancing policy",
		user + "retry_status_codes: [5]":                    `line 4: as backend "u-default": retry_status_codes`,
		user + "headers: [s3cret]":                          "line 4: write a header as",
		user + "headers:\n  - X-A: s3cret":                  "line 5: expected plain text",
		user + "headers: ['%{NAME}: 1']":                    "line 4: a variable cannot be carried over in a name",
		user + "headers: ['Upgrade: x']":                    `line 4: as user "u": request_headers.Upgrade`,
		user + "ip_filters: {deny_list: [x]}":               `line 4: as user "u": ip_filter.deny.0`,
		user + "metric_labels: {a-b: c}":                    `line 4: as user "u": metric_labels.a-b`,
		entry:                                               "line 5: an entry of url_map needs",
		entry + "src_paths: /a":                             "line 6: expected a list",
		entry + "src_paths: ['/a(']":                        `line 6: as user "u": routes.0.match.paths.0: the pattern is not a regular expression`,
		entry + "src_query_args: [k]":                       "line 6: write",
		entry + "tls_server_name: a":                        `line 6: the key "tls_server_name" does not belong`,
		"unauthorized_user:\n  password: a":                 `line 2: the key "password" does not belong`,
		"unauthorized_user:\n  url_prefix: []":              "line 2: this list needs at least one URL",

		"unauthorized_user:\n  url_prefix: ftp://u:s3cret@a":                             "line 2: a URL must start",
		"unauthorized_user:\n  default_url: http://a":                                    "line 2: default_url needs a url_map",
		"unauthorized_user:\n  metric_labels: {a-b: c}":                                  "line 2: as proxy_config: anonymous_metric_labels.a-b",
		"users:\n- bearer_token: s3cret\n- bearer_token: s3cret":                         "line 3: ",
		"users:\n- {username: u, password: s3cret}\n- {username: u, password: 's3cret'}": "line 3: ",
	} {
		if _, err := convert(t, text); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%q gave %v, want %s", text, err, want)
		}
	}
	if _, err := convert(t, user, "-loadBalancingPolicy=random"); err == nil || !strings.HasPrefix(err.Error(), "the flags: ") {
		t.Errorf("a wrong flag gave %v", err)
	}
}

func TestAliasesCannotBlowAFileUp(t *testing.T) {
	t.Parallel()
	text := "a0: &a0 " + strings.Repeat("x", 10_000) + "\n"
	for i := 1; i < 20; i++ {
		text += fmt.Sprintf("a%d: &a%[1]d [%s]\n", i, strings.Repeat(fmt.Sprintf("*a%d,", i-1), 10))
	}
	if _, err := convert(t, text); err == nil || !strings.Contains(err.Error(), "too large") {
		t.Errorf("got %v", err)
	}
}

// Whatever is printed must load.
func FuzzImport(f *testing.F) {
	for _, seed := range []string{
		"", "- {username: a, url_prefix: 'http://a'}",
		"users: [{name: '-', auth_token: a b, headers: ['A: ${x} {{'], url_prefix: ['http://a#b', 'https://b'], tls_server_name: a}]",
		"unauthorized_user: {url_map: [{src_paths: [/a, ''], src_hosts: [a], src_query_args: [a=~b, c=], src_headers: ['a: b'], url_prefix: 'http://a'}], default_url: 'http://b'}",
		"- {name: a, jwt: {oidc: {issuer: 'https://a'}, match_claims: {a.b: c}}, max_concurrent_requests: 1, url_prefix: 'http://a', access_log: {filters: {skip_status_codes: [200]}}}",
		"users: [&a {bearer_token: a, max_concurrent_requests: 0x1, ip_filters: {allow_list: ['::1']}}, {<<: *a, bearer_token: b}]",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if result, err := convert(t, text); err == nil && !placeholder.MatchString(text) && !strings.Contains(text, "public_key_files") {
			load(t, result.HCL, policy.NewCheckingSealer())
		}
	})
}
