package proxy

import (
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/policy"
)

const namingRoute = `
route "all" {
  url             = "ECHO"
  request_headers = { "X-User" = "{{user}}" }
}
`

func TestCredentials(t *testing.T) {
	t.Parallel()
	n := start(t, namingRoute+`
user "mira" { `+passwordHash(t, "tea:at:5")+` }
user "mira-2" {
  username = "mira"
  `+passwordHash(t, "pässwörd")+`
}
user "kiosk" { passwordless = true }
user "orchid" { tokens = ["tk-orchid", "with:colon"] }
user "shared" { header_values = ["Shared k-771", "Token k-9", "bare-key"] }
`)
	for header, user := range map[string]string{
		basic("mira", "tea:at:5"):          "mira",
		basic("mira", "pässwörd"):          "mira-2",
		basic("kiosk", ""):                 "kiosk",
		bearer("tk-orchid"):                "orchid",
		"Authorization: bearer  tk-orchid": "orchid",
		"Authorization: Token tk-orchid":   "orchid",
		basic("tk-orchid", ""):             "orchid",
		basic("with:colon", ""):            "orchid",
		"X-API-Key: tk-orchid":             "orchid",
		"Authorization: Shared k-771":      "shared",
		"Authorization: Token k-9":         "shared",
		"Authorization: bare-key":          "shared",
	} {
		seen := n.get("/", header).seen()
		hasHeader(t, seen.Header, "X-User", user)
		hasHeader(t, seen.Header, strings.Split(header, ":")[0], "")
	}
	for _, headers := range [][]string{
		{},
		{"Authorization:"},
		{basic("mira", "coffee")},
		{basic("mira", "")},
		{basic("mira-2", "pässwörd")},
		{basic("nobody", "tea:at:5")},
		{basic("kiosk", "x")},
		{basic("orchid", "")},
		{basic("tk-orchid", "x")},
		{bearer("")},
		{bearer("kiosk")},
		{bearer("bare-key")},
		{bearer("TK-ORCHID")},
		{bearer(strings.Repeat("x", 20_000))},
		{"Authorization: tk-orchid"},
		{"Authorization: Basic !!!"},
		{"X-API-Key: wrong"},
		{bearer("tk-orchid"), bearer("other")},
	} {
		n.get("/", headers...).is(401).has("WWW-Authenticate", `Basic realm="Restricted"`).has("Content-Type", "application/json")
	}
}

func TestChangedCredentialsStopAtOnce(t *testing.T) {
	t.Parallel()
	n := start(t, namingRoute+`
user "ann" {
  password = "first"
  tokens   = ["old"]
}`)
	n.expect("/", basic("ann", "first"), 200, 200)
	n.write(`
user "ann" {
  ` + passwordHash(t, "second") + `
  tokens = ["new"]
}`)
	n.expect("/", basic("ann", "first"), 401)
	n.expect("/", bearer("old"), 401)
	n.expect("/", basic("ann", "second"), 200)
	n.expect("/", bearer("new"), 200)
	n.apply(policy.Delete(policy.Ref{Kind: policy.KindUser, Name: "ann"}))
	n.expect("/", basic("ann", "second"), 401)
	n.expect("/", bearer("new"), 401)
}

func TestCredentialHeaders(t *testing.T) {
	t.Parallel()
	n := start(t, namingRoute+`
proxy_config { credential_headers = ["x-first", "X-Second"] }
user "ann" { tokens = ["a"] }
user "bob" { tokens = ["b"] }
`)
	n.expect("/", bearer("a"), 401)
	hasHeader(t, n.get("/", "X-Second: Bearer b", "X-First: Bearer a").seen().Header, "X-User", "ann")
	seen := n.get("/", "X-First: Bearer wrong", "X-Second: Bearer b", bearer("the backend's")).seen()
	hasHeader(t, seen.Header, "X-User", "bob")
	hasHeader(t, seen.Header, "X-Second", "")
	hasHeader(t, seen.Header, "Authorization", "Bearer the backend's")
}

func TestForwardCredentials(t *testing.T) {
	t.Parallel()
	n := start(t, `
user "ann" { tokens = ["a"] }
route "all" {
  url                 = "ECHO"
  forward_credentials = true
}`)
	hasHeader(t, n.get("/", bearer("a")).seen().Header, "Authorization", "Bearer a")
}
