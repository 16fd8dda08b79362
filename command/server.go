package command

import (
	"context"
	"errors"
	"flag"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/authd-proxy/authd/internal/config"
)

func serverCommand() command {
	return command{
		name:      "server",
		arguments: "[FILE...]",
		synopsis:  "Run a node",
		details: `SIGHUP reloads the config files. SIGTERM or Ctrl-C hands over leadership, lets
the requests in flight finish, and exits; a second one does not wait for them.`,
		example: "authd server -config=/etc/authd\nauthd server -dev",
		setup: func(flags *flag.FlagSet) action {
			patterns := configFlag(flags)
			dev := declareDevFlags(flags)
			return func(in *invocation) error { return serve(in, slices.Concat(*patterns, in.args), dev) }
		},
	}
}

func serve(in *invocation, patterns []string, dev *devMode) error {
	// From the start, since SIGHUP would otherwise end the process.
	stops, hangups := make(chan os.Signal, 2), make(chan os.Signal, 1)
	signal.Notify(stops, syscall.SIGTERM, os.Interrupt)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(stops)
	defer signal.Stop(hangups)

	n := &node{load: func() (*config.Files, error) { return loadNode(patterns) }, reloaded: make(chan struct{}, 1)}
	if dev.enabled {
		if err := dev.startBackend(in.getenv); err != nil {
			return err
		}
		defer dev.stopBackend()
		n.load = func() (*config.Files, error) { return dev.load(patterns) }
		n.inMemory = true
		n.onReady = func() { dev.greet(in, n) }
	} else if len(patterns) == 0 {
		return errors.New("give -config=PATH, or -dev to try authd with no file")
	}

	err := n.start(in.stderr)
	if err == nil {
		err = n.run(in.ctx, stops, hangups)
	}
	return errors.Join(err, n.stop(stops))
}

func loadNode(patterns []string) (*config.Files, error) {
	files, err := config.Load(patterns)
	if err != nil {
		return nil, err
	}
	return files, checkStartable(&files.Settings)
}

// run returns when the node is told to stop, or cannot go on.
func (n *node) run(ctx context.Context, stops, hangups <-chan os.Signal) error {
	ctx, cancel := context.WithCancel(ctx)
	failed := make(chan error, 1)
	go func() { failed <- n.followFiles(ctx, hangups) }()
	var err error
	select {
	case received := <-stops:
		n.logger.Info("stopping", "signal", received.String())
	case <-ctx.Done():
	case err = <-n.cluster.Failed():
	case err = <-failed:
		failed <- nil
	}
	cancel()
	<-failed
	return err
}

// followFiles makes the node ready, and then reloads whenever it should.
func (n *node) followFiles(ctx context.Context, hangups <-chan os.Signal) error {
	if err := n.becomeReady(ctx); err != nil {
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
