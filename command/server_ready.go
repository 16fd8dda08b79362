package command

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/health"
)

const (
	// takeOverTimeout bounds the start of an upgrade's new process that has found a leader.
	takeOverTimeout   = time.Minute
	readyPollInterval = 100 * time.Millisecond
)

// becomeReady starts serving once the node has caught up and synced its files, or
// earlier with start_without_quorum.
func (n *node) becomeReady(ctx context.Context, hangups <-chan os.Signal) error {
	if n.inherited.HasPredecessor() {
		var cancel context.CancelCauseFunc
		ctx, cancel = context.WithCancelCause(ctx)
		defer cancel(nil)
		go func() { cancel(n.watchTakeOver(ctx)) }()
	}
	err := n.awaitCluster(ctx, hangups)
	if err == nil {
		err = n.syncer.Start(ctx, n.files.Load())
	}
	if err == nil {
		n.synced.Store(true)
		err = n.startServing(ctx)
	}
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// watchTakeOver returns the reason why an upgrade's new process must give up, so that the old one can serve again.
func (n *node) watchTakeOver(ctx context.Context) error {
	for began := time.Now(); ctxtime.Sleep(ctx, readyPollInterval); {
		switch waited := time.Since(began); {
		case waited >= holdTimeout && !n.cluster.Status().HasQuorum:
			return errors.New("the new process found no leader, so it cannot take over; check the cluster block")
		case waited >= takeOverTimeout:
			return errors.New("the new process did not become ready in time, so it cannot take over")
		}
	}
	return ctx.Err()
}

// awaitCluster waits until the node has caught up, and serves meanwhile if the cluster block allows it.
func (n *node) awaitCluster(ctx context.Context, hangups <-chan os.Signal) error {
	withoutQuorum := n.cluster.ReadyWithoutQuorum()
	// Until the node serves, a SIGHUP is left for followFiles.
	var reloads <-chan os.Signal
	for {
		select {
		case <-n.cluster.Ready():
			return nil
		case <-ctx.Done():
			return ctx.Err()
		case <-reloads:
			_ = n.reload(ctx) // it fails and logs why, but reopens the logs
		case <-withoutQuorum:
			withoutQuorum = nil
			reloads = hangups
			// An upgrade's old process had a leader, and is better placed to serve than this one.
			if n.inherited.HasPredecessor() {
				continue
			}
			if err := n.startServing(ctx); err != nil {
				return err
			}
		}
	}
}

// startServing lets requests in, and only then tells systemd or the old process. It does nothing the second time.
func (n *node) startServing(ctx context.Context) error {
	if n.ready.Load() {
		return nil
	}
	for !n.health.MayServe() {
		if !ctxtime.Sleep(ctx, readyPollInterval) {
			return ctx.Err()
		}
	}
	if n.inherited.HasPredecessor() {
		if err := n.writePIDFile(); err != nil {
			return err
		}
	}
	n.ready.Store(true)
	n.inherited.release()
	n.logger.Info("ready", "node_id", n.id)
	if n.inherited.HasPredecessor() {
		n.inherited.ReportServing()
	} else {
		n.notify("READY=1")
	}
	if n.onReady != nil {
		n.onReady()
	}
	return nil
}

// delayShutdown fails sys/health for shutdown_delay while the node goes on serving, so that
// a load balancer takes it out before its listeners close. A signal on stops ends the wait.
func (n *node) delayShutdown(ctx context.Context, stops <-chan os.Signal) error {
	delay := time.Duration(n.files.Load().Settings.ShutdownDelay)
	if delay <= 0 || !n.ready.Load() {
		return nil
	}
	n.health.Register("stopping", health.Unhealthy).Set("the node is stopping, and serves only until its shutdown_delay has passed")
	select {
	case <-time.After(delay):
	case <-stops:
	case <-ctx.Done():
	case err := <-n.cluster.Failed():
		return err
	}
	return nil
}
