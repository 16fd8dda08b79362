package e2e

import (
	"net/http"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

// wantEncryptionChangeRefused sends SIGUSR2, and requires the old process to have given up nothing.
func (u *upgradable) wantEncryptionChangeRefused() {
	u.t.Helper()
	before := len(u.log.String())
	testutil.Must(u.t, syscall.Kill(u.pid, syscall.SIGUSR2))
	testutil.Eventually(u.t, "the upgrade fails", func() bool { return strings.Contains(u.log.String()[before:], "the upgrade failed") })
	wantContains(u.t, u.log.String()[before:], "restart the node instead", "the upgrade failed, and changed nothing")
	wantStatus(u.t, http.StatusOK, u.api(http.MethodGet, "sys/health", ""))
}

func TestAnUpgradeCannotChangeTheEncryptionKey(t *testing.T) {
	t.Parallel()
	u := newUpgradable(t, newNode(t, "solo"))
	u.setEncryption(firstEncryptionKey)
	u.launch(exec.Command(u.link))
	u.setEncryption(secondEncryptionKey, firstEncryptionKey)
	u.wantEncryptionChangeRefused()
	u.setEncryption("", firstEncryptionKey)
	u.wantEncryptionChangeRefused()
	u.setEncryption(firstEncryptionKey, secondEncryptionKey)
	u.upgrade()
}

func TestAnUpgradeCannotTurnEncryptionOn(t *testing.T) {
	t.Parallel()
	u := startUpgradableMember(t)
	testutil.Eventually(t, "the feature level rises", func() bool { return u.clusterLevel() == 2 })
	u.setEncryption(firstEncryptionKey)
	u.wantEncryptionChangeRefused()
}

func TestMixedReleasesRefuseToEncryptASingleNodeInPlace(t *testing.T) {
	needFirstRelease(t)
	t.Parallel()
	u := newUpgradable(t, newNode(t, "solo"))
	u.install(*firstRelease)
	u.launch(exec.Command(u.link))
	u.awaitReady()
	u.install(authd().Path)
	u.setEncryption(firstEncryptionKey)
	u.wantEncryptionChangeRefused()
}

func TestMixedReleasesPostponeEncryptionInPlace(t *testing.T) {
	r := startRollout(t, true)
	for _, n := range r.nodes {
		n.setEncryption(firstEncryptionKey)
		r.inPlace[n].install(*binary)
		r.inPlace[n].upgrade()
		for _, each := range r.nodes {
			each.awaitReady()
		}
	}
	for _, n := range r.nodes {
		n.awaitLog("encrypted the data directory")
	}
}
