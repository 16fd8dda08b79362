package audit

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestEntriesAfterAHandOverJoinTheChain(t *testing.T) {
	t.Parallel()
	const devices = `
audit "file" "all" {
  path             = %q
  proxied_requests = true
}
audit "file" "refusals" { path = %q }`
	dir := t.TempDir()
	all := filepath.Join(t.TempDir(), "all")
	refusalsOnly := filepath.Join(t.TempDir(), "refusals")
	first := openLog(t, dir, devices, all, refusalsOnly)
	first.Observe(failedLogin("/before"))
	first.HandOver()

	// The second process is replaced in turn while the first still has requests.
	second := openLog(t, dir, devices, all, refusalsOnly)
	first.Observe(failedLogin("/late"))
	second.Observe(failedLogin("/second"))
	second.HandOver()
	second.Close()
	third := openLog(t, dir, devices, all, refusalsOnly)
	proxied := failedLogin("/proxied")
	proxied.AuthFailed = false
	first.Observe(proxied)
	_, err := first.active.Load().late.WriteString(`a{"cut":`)
	testutil.Must(t, err)
	first.Close()

	testutil.Eventually(t, "the files are adopted", func() bool {
		left, err := os.ReadDir(filepath.Join(dir, lateDir))
		return err == nil && len(left) == 0
	})
	third.Close()
	for path, want := range map[string]string{all: "before second late proxied", refusalsOnly: "before second late"} {
		if got := pathsIn(t, read(t, path)); got != want {
			t.Errorf("%s has %q, want %q", filepath.Base(path), got, want)
		}
	}
	third.wantIntact(4, read(t, all))
}
