package policy_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

func TestSecretsInPlaceholdersAreMaskedAndKept(t *testing.T) {
	const compared = `{{ headers['X-Api-Key'] == 'c4n4ry' }}`
	const rule = `rule "r" {
		action  = "respond"
		body    = "é {{{{ {{path}} ` + compared + `"
		headers = { "X-Ok" = "` + compared + `", "X-Token" = "{{'c4n4ry'}}", "X-Plain" = "{{method == 'GET'}}" }
	}`
	encoded := func(object policy.Object) string {
		text, err := json.Marshal(object)
		testutil.Must(t, err)
		return string(text)
	}
	for _, hcl := range []string{
		rule,
		"route \"r\" {\nurl = \"http://app\"\n" + rule + "\n}",
		"proxy_config {\nerror_page { body = \"" + compared + "\" }\n}",
	} {
		object := commandFor(t, hcl).Changes[0].Object
		stored := encoded(object)
		secrecy := policy.NewSecrecy(after(t, policy.NewState(), hcl))
		masked := secrecy.Mask(object)
		if shown := encoded(masked); strings.Contains(shown, "c4n4ry") || strings.Contains(shown, "GET") != strings.Contains(stored, "GET") {
			t.Errorf("a read shows %s", shown)
		}
		change, rejection := secrecy.Unmask(policy.Change{Ref: policy.RefOf(object), Object: masked})
		if rejection != nil {
			t.Fatal(rejection)
		}
		testutil.Equal(t, "what is written back", encoded(change.Object), stored)
		testutil.Equal(t, "explain would test a guess", secrecy.TestsGuess("headers", "X-Api-Key"), true)
	}
}

func TestOnlyRootReadsIdentityTokensInAQuota(t *testing.T) {
	secrecy := policy.NewSecrecy(policy.NewState())
	for header, refused := range map[string]bool{
		"X-Amzn-Oidc-Data": true, "X-Amzn-Ava-User-Context": true, "X-MS-Client-Principal": true, "DPoP": true,
		"X-Amzn-Oidc-Identity": false, "X-MS-Client-Principal-Name": false,
	} {
		for _, fields := range []string{`{"when":"headers['` + header + `'] > 'e'"}`, `{"group_by":"header:` + header + `"}`} {
			var q policy.RateLimit
			testutil.Must(t, json.Unmarshal([]byte(fields), &q))
			testutil.Equal(t, fields, secrecy.CheckQuota(&q, nil) != nil, refused)
		}
	}
}
