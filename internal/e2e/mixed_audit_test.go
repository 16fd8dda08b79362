package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/observe/audit/audittest"
	"github.com/authd-proxy/authd/internal/testutil"
)

func TestMixedReleasesShareAnAuditSpool(t *testing.T) {
	needFirstRelease(t)
	t.Parallel()
	c := audittest.NewCollector(t, "ndjson", freeAddress(t))
	// The other members stay on the first release, which keeps the cluster at level 1.
	all := newCluster(t, 3, "")
	for _, n := range all {
		n.program = *firstRelease
	}
	n := all[0]
	n.writeConfig("audit.hcl", fmt.Sprintf(`audit "http" "siem" { url = "http://%s" }`, c.Address))
	all.start()
	for i, next := range []string{*binary, *firstRelease, *binary} {
		// Each release leaves entries in the spool, and the next one delivers them.
		path := fmt.Sprint("namespaces/n", i)
		c.SetMode(audittest.Down)
		n.write(http.MethodPut, path, "{}")
		n.restartAs(next)
		c.SetMode(audittest.Up)
		testutil.Eventually(t, "the sink has "+path, func() bool { return hasResponseTo(c.String(), path) })
	}
	collected := filepath.Join(n.dir, "collected")
	testutil.Must(t, os.WriteFile(collected, []byte(c.String()), 0o600))
	if output := n.cli("audit", "verify", collected); strings.Count(output, "-") != 1 || strings.Contains(output, "dropped") {
		t.Errorf("want one whole chain, got: %s", output)
	}
}
