package command

import (
	"context"
	"errors"
	"reflect"
	"sync"

	"github.com/authd-proxy/authd/cluster"
	"github.com/authd-proxy/authd/command/internal/filesync"
	"github.com/authd-proxy/authd/command/internal/reloadsock"
	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/settings"
)

// reload applies all of the config files, or on an error none of them.
func (n *node) reload(ctx context.Context) error {
	if !n.ready.Load() {
		return errors.New("the node is still starting")
	}
	n.reloadMu.Lock()
	defer n.reloadMu.Unlock()
	files, err := n.load()
	if err == nil {
		err = n.apply(ctx, files, n.syncer.Reload)
	}
	if err != nil {
		n.logFailedReload(err)
		// Log rotation also sends SIGHUP, so reopen the logs even though the new config was rejected.
		err = errors.Join(err, n.useAuditDevices(n.files.Load().Settings.Audit), n.openAccessLog())
	}
	return err
}

// answerLocalReloads serves "authd reload -pid" in one of workers, until ctx ends.
func (n *node) answerLocalReloads(ctx context.Context, workers *sync.WaitGroup) {
	listener, err := reloadsock.Listen()
	if err == nil {
		workers.Go(func() { reloadsock.Serve(ctx, listener, n.reload) })
	} else if !errors.Is(err, errors.ErrUnsupported) {
		n.logger.Warn("authd reload -pid will send SIGHUP, and not learn the result", "error", err)
	}
}

func (n *node) reloadIfChanged(ctx context.Context) {
	n.reloadMu.Lock()
	defer n.reloadMu.Unlock()
	files, err := n.load()
	if err == nil && files.Fingerprint != n.files.Load().Fingerprint {
		err = n.apply(ctx, files, n.syncer.Poll)
	}
	if err == nil {
		n.lastReloadError = ""
	} else if err.Error() != n.lastReloadError {
		n.logFailedReload(err)
	}
}

func (n *node) logFailedReload(err error) {
	n.lastReloadError = err.Error()
	if errors.As(err, new(filesync.EmptyFileError)) {
		n.logger.Warn("waiting for a config file that is empty, and probably being written", "reason", err)
		return
	}
	if errors.Is(err, cluster.ErrUnknownOutcome) {
		n.logger.Error("the reload failed, but the cluster may have its policy: reload again", "error", err)
		return
	}
	n.logger.Error("the reload failed, and changed nothing", "error", err)
}

// policySync checks the policy in files, and returns the function that writes it.
type policySync func(*config.Files) (commit func(context.Context) error, err error)

func (n *node) apply(ctx context.Context, files *config.Files, prepare policySync) error {
	if !n.synced.Load() {
		return errors.New("the node started without a quorum, and has not caught up with a leader yet")
	}
	if err := files.CheckNewSettings(n.files.Load().SettingsObjections); err != nil {
		return err
	}
	before := &n.files.Load().Settings
	after := &files.Settings
	certificate, err := adminCertificate(after.Admin)
	if err != nil {
		return err
	}
	switchAudit, err := n.audit.Prepare(after.Audit)
	if err != nil {
		return err
	}
	switchAccessLog, err := n.access.Prepare(after.AccessLog)
	if err != nil {
		return err
	}
	switchTracing, err := n.prepareTracing(after.Tracing)
	if err != nil {
		return err
	}
	commit, err := prepare(files)
	if err != nil {
		return err
	}
	// Change the listeners before writing the policy: they can be rolled back, and a write cannot.
	if err := n.proxy.Listen(after.Listeners); err != nil {
		return err
	}
	if err := commit(ctx); err != nil {
		return errors.Join(err, n.proxy.Listen(before.Listeners))
	}
	n.files.Store(files)
	select {
	case n.reloaded <- struct{}{}:
	default:
	}
	n.awaitChangeEntries(ctx)
	if err := switchAudit(); err != nil {
		n.logger.Error("an audit device is not running", "error", err)
	}
	switchAccessLog()
	switchTracing()
	n.noteAuditCertificates(after.Audit)
	n.noteAccessLogCertificate(after.AccessLog)
	n.logger.SetLevel(logLevel(after))
	if n.api != nil && after.Admin != nil {
		n.api.SetRootToken(string(after.Admin.RootToken))
		n.api.OpenMetrics(after.Admin.OpenMetrics)
		n.admin.replaceCertificate(certificate)
	}
	n.recheckCertificates()
	for _, name := range needRestart(&n.startSettings, after) {
		n.logger.Warn("a changed setting takes effect only at the next start", "setting", name)
	}
	n.logWarnings(files)
	n.logger.Info("reloaded the config")
	return nil
}

func (n *node) logWarnings(files *config.Files) {
	for _, objection := range files.SettingsObjections {
		n.logger.Warn("a node setting has a fault, which a new node would refuse", "error", objection.Err)
	}
	for _, warning := range files.Warnings {
		n.logger.Warn("the config probably has a mistake", "warning", warning)
	}
}

// needRestart names the settings that differ, and that a running node cannot change.
func needRestart(running, wanted *settings.Node) (names []string) {
	adminAddress := func(s *settings.Node) string {
		if s.Admin == nil {
			return ""
		}
		return s.Admin.Address
	}
	adminTLS := func(s *settings.Node) bool { return s.Admin != nil && s.Admin.TLS != nil }
	for _, setting := range []struct {
		name string
		same bool
	}{
		{"node_id", running.ID == wanted.ID},
		{"data_dir", running.DataDir == wanted.DataDir},
		{"pid_file", running.PIDFile == wanted.PIDFile},
		{"log_format", running.LogFormat == wanted.LogFormat},
		{"max_keys", running.MaxKeys == wanted.MaxKeys},
		{"max_concurrent_requests", running.MaxConcurrentRequests == wanted.MaxConcurrentRequests},
		{"fast_lane", running.UsesFastLane() == wanted.UsesFastLane()},
		{"shutdown_timeout", running.ShutdownTimeout == wanted.ShutdownTimeout},
		{"admin.address", adminAddress(running) == adminAddress(wanted)},
		{"admin.tls", adminTLS(running) == adminTLS(wanted)},
		{"encryption", reflect.DeepEqual(running.Encryption, wanted.Encryption)},
		{"cluster", reflect.DeepEqual(running.Cluster, wanted.Cluster)},
		{"replication", reflect.DeepEqual(running.Replication, wanted.Replication)},
	} {
		if !setting.same {
			names = append(names, setting.name)
		}
	}
	return names
}
