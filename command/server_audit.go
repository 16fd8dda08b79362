package command

import (
	"os"
	"path/filepath"

	"github.com/authd-proxy/authd/internal/settings"
)

// openAudit needs the cluster, whose lock on the data folder also covers the spools.
func (n *node) openAudit() (err error) {
	folder := string(n.started.DataDir)
	if n.inMemory {
		if folder, err = os.MkdirTemp("", "authd-dev"); err != nil {
			return err
		}
		n.scratch = folder
	}
	if err := n.audit.Open(filepath.Join(folder, "audit"), func() []byte { return n.cluster.View().State.Salt() }); err != nil {
		return err
	}
	return n.useAuditDevices(n.started.Audit)
}

func (n *node) useAuditDevices(devices []settings.AuditDevice) error {
	commit, err := n.audit.Prepare(devices)
	if err != nil {
		return err
	}
	return commit()
}

func (n *node) handOverAudit() {
	n.reloading.Lock()
	defer n.reloading.Unlock()
	n.audit.HandOver()
}

func (n *node) closeAudit() {
	if n.audit == nil {
		return
	}
	// A reload through the API may still be running.
	n.reloading.Lock()
	defer n.reloading.Unlock()
	n.audit.Close()
	if n.scratch != "" {
		_ = os.RemoveAll(n.scratch) // the system clears its temporary folder in time
	}
}
