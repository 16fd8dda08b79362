package audit

import (
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/health"
	"github.com/authd-proxy/authd/internal/testutil"
)

func (l *testLog) awaitWarning(want string) {
	l.t.Helper()
	testutil.Eventually(l.t, "the health board says: "+want, func() bool { return strings.Join(l.board.Problems(health.Warning), "; ") == want })
}

func TestAFailingSinkIsAWarning(t *testing.T) {
	t.Parallel()
	url, _, status := switchable(t)
	l := openLog(t, t.TempDir(), httpDevice, url)
	l.emit(1)
	l.awaitWarning(`audit device "siem" cannot deliver its entries`)
	status.Store(http.StatusOK)
	l.awaitWarning("")
}

func TestSetAsideEntriesAreCountedUntilTheyAreDeleted(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	path := dir + "/siem.device/rejected.log"
	testutil.Must(t, os.Mkdir(dir+"/siem.device", 0o700))
	testutil.Must(t, os.WriteFile(path, []byte("{}\n{}\n"), 0o600))
	url, _, _ := switchable(t)
	l := openLog(t, dir, httpDevice, url)
	testutil.Equal(t, "set aside", l.Stats()[0].SetAside, 2)
	l.awaitWarning(`audit device "siem" has entries that its sink refused`)
	testutil.Must(t, os.Remove(path))
	l.awaitWarning("")
}
