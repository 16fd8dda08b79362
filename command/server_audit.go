package command

import (
	"context"
	"os"
	"path/filepath"
	"time"

	"github.com/authd-proxy/authd/internal/settings"
)

// auditDir is the audit log's directory within the data directory.
const auditDir = "audit"

// openAudit must run after the cluster is open: the cluster's lock on the data
// directory also keeps other processes out of the spools.
func (n *node) openAudit() (err error) {
	dir := string(n.startSettings.DataDir)
	if n.inMemory {
		if dir, err = os.MkdirTemp("", "authd-dev"); err != nil {
			return err
		}
		n.tempDir = dir
	}
	if err := n.audit.Open(filepath.Join(dir, auditDir), n.keys, func() []byte { return n.cluster.View().State.Salt() }); err != nil {
		return err
	}
	if err := n.useAuditDevices(n.startSettings.Audit); err != nil {
		return err
	}
	n.changes.Start(filepath.Join(dir, auditDir))
	return nil
}

// awaitChangeEntries lets the devices that a reload is about to remove record that reload's changes.
func (n *node) awaitChangeEntries(ctx context.Context) {
	const timeout = 10 * time.Second
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	n.changes.Await(ctx)
}

func (n *node) useAuditDevices(devices []settings.AuditDevice) error {
	commit, err := n.audit.Prepare(devices)
	if err != nil {
		return err
	}
	n.noteAuditCertificates(devices)
	return commit()
}

func (n *node) handOverAudit() {
	n.reloadMu.Lock()
	defer n.reloadMu.Unlock()
	n.audit.HandOver()
}

func (n *node) closeAudit() {
	if n.audit == nil {
		return
	}
	// A reload through the API may still be running.
	n.reloadMu.Lock()
	defer n.reloadMu.Unlock()
	n.audit.Close()
	if n.tempDir != "" {
		_ = os.RemoveAll(n.tempDir) // at worst, a temporary directory is left behind
	}
}
