package command

import (
	"context"
	"errors"
	"flag"
	"os"
	"os/signal"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/authd-proxy/authd/command/internal/filesync"
	"github.com/authd-proxy/authd/command/internal/handover"
	"github.com/authd-proxy/authd/internal/config"
)

func serverCommand() command {
	return command{
		name:      "server",
		arguments: "[FILE...]",
		synopsis:  "Run a node",
		details: `SIGHUP reloads the config files.
SIGTERM or Ctrl-C shuts down gracefully: the node transfers leadership and waits
for the requests in flight. A second signal ends the wait.
SIGUSR2 upgrades without downtime: the node starts the binary again and passes its
listening sockets to the new process.`,
		example: "authd server -config=/etc/authd\nauthd server -dev",
		setup: func(flags *flag.FlagSet) action {
			patterns := configFlag(flags)
			dev := declareDevFlags(flags)
			recursive := flags.Bool("recursive", false, recursiveUsage)
			return func(in *invocation) error { return serve(in, slices.Concat(*patterns, in.args), *recursive, dev) }
		},
	}
}

func serve(in *invocation, patterns []string, recursive bool, dev *devMode) error {
	// Catch signals before the node starts, because by default SIGHUP ends the process.
	stops := make(chan os.Signal, 2)
	hangups := make(chan os.Signal, 1)
	upgrades := make(chan os.Signal, 1)
	signal.Notify(stops, syscall.SIGTERM, os.Interrupt)
	signal.Notify(hangups, syscall.SIGHUP)
	signal.Notify(upgrades, syscall.SIGUSR2)
	defer signal.Stop(upgrades)
	defer signal.Stop(stops)
	defer signal.Stop(hangups)

	sockets, err := handover.Inherit()
	if err != nil {
		return err
	}
	n := newNode(loaderOf(patterns, recursive, loadNode), sockets)
	if dev.enabled {
		if err := dev.startBackend(in.getenv); err != nil {
			return err
		}
		defer dev.stopBackend()
		n.load = loaderOf(patterns, recursive, dev.load)
		n.inMemory = true
		n.onReady = func() { dev.printBanner(in, n) }
	} else if len(patterns) == 0 {
		return errors.New("give -config=PATH, or -dev to try authd with no file")
	}

	for {
		var reclaimed *handover.Inherited
		if err = n.start(in.stderr); err == nil {
			reclaimed, err = n.run(in.ctx, stops, hangups, upgrades)
		}
		if reclaimed == nil {
			return errors.Join(err, n.stop(stops))
		}
		// An upgrade failed after the old node had released its data directory. A new node
		// starts on the reclaimed sockets while the old one finishes its requests.
		old := n
		go func() { _ = old.stop(nil) }() // the parts whose closing can fail are already closed
		n = newNode(old.load, reclaimed)
		n.files.Store(old.files.Load())
	}
}

// loaderOf returns a function that looks for the files anew each time, so that a reload finds a new folder.
func loaderOf(patterns []string, recursive bool, load func([]string) (*config.Files, error)) func() (*config.Files, error) {
	return func() (*config.Files, error) {
		paths, err := filesOf(patterns, recursive)
		if err != nil {
			return nil, err
		}
		return load(paths)
	}
}

func loadNode(patterns []string) (*config.Files, error) {
	files, err := config.LoadExisting(patterns)
	if err != nil {
		return nil, err
	}
	// No earlier release has accepted the settings of a node that has never run.
	if err := files.CheckNewSettings(nil); err != nil && !filesync.HasSynced(string(files.Settings.DataDir)) {
		return nil, err
	}
	return files, checkStartable(&files.Settings)
}

// run returns when the node is told to stop, has been replaced, or has failed. It
// returns sockets only after a failed upgrade; see handOver.
func (n *node) run(ctx context.Context, stops, hangups, upgrades <-chan os.Signal) (*handover.Inherited, error) {
	following, cancel := context.WithCancel(ctx)
	failed := make(chan error, 1)
	var follower sync.WaitGroup
	follower.Go(func() { n.watchCertificates(following) })
	follower.Go(func() { n.fitMemoryToPolicy(following) })
	n.answerLocalReloads(following, &follower)
	follower.Go(func() { failed <- n.followFiles(following, hangups) })
	upgrading, release := signal.NotifyContext(ctx, syscall.SIGTERM, os.Interrupt)
	defer release()
	var successor *handover.Successor
	var err error
	for running := true; running; {
		running = false
		select {
		case <-upgrades:
			successor = n.startSuccessor(upgrading)
			running = successor == nil
		case received := <-stops:
			n.logger.Info("stopping", "signal", received.String())
			err = n.delayShutdown(ctx, stops)
		case <-ctx.Done():
		case err = <-n.cluster.Failed():
		case err = <-failed:
		}
	}
	cancel()
	follower.Wait()
	if successor == nil {
		return nil, err
	}
	return n.handOver(upgrading, successor)
}

// followFiles makes the node ready, and then reloads on SIGHUP and every reload_interval.
func (n *node) followFiles(ctx context.Context, hangups <-chan os.Signal) error {
	n.logWarnings(n.files.Load())
	if err := n.becomeReady(ctx, hangups); err != nil {
		return err
	}
	for {
		var poll <-chan time.Time
		if interval := n.files.Load().Settings.ReloadInterval; interval > 0 {
			poll = time.After(time.Duration(interval))
		}
		select {
		case <-ctx.Done():
			return nil
		case <-hangups:
			_ = n.reload(ctx) // it logs why it failed
		case <-n.reloaded:
		case <-poll:
			n.reloadIfChanged(ctx)
		}
	}
}
