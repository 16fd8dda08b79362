package filesync

import (
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

func TestAFileFromExportKeepsASecretInAURL(t *testing.T) {
	const url = "http://u:password@host/?api_key=secret"
	n := bootstrap(t, "")
	reload := func(text string) error {
		commit, err := n.syncer.Reload(parse(t, text))
		if err != nil {
			return err
		}
		return commit(t.Context())
	}
	testutil.Must(t, reload(`route "r" { url = "`+url+`" }`))
	testutil.Must(t, reload("route \"r\" {\nurl = \"http://u:__keep__@host/?api_key=__keep__\"\npriority = 1\n}"))
	if got := policy.Get[*policy.Route](n.cluster.state, "r"); got.URL != url || got.Priority != 1 {
		t.Errorf("the route has the URL %s and the priority %d", got.URL, got.Priority)
	}
	if err := reload(`route "r" { url = "http://other/?api_key=__keep__" }`); err == nil || !strings.Contains(err.Error(), "none is stored") {
		t.Errorf("keeping a secret for another host gave %v", err)
	}
}
