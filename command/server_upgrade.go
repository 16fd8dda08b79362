package command

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/authd-proxy/authd/command/internal/handover"
	"github.com/authd-proxy/authd/internal/atomicfile"
)

const (
	// The names of sockets that are handed over. No listener's name has a slash.
	adminSocket = "/admin"
	// holdTimeout bounds the time that connections wait in the kernel for a node that is not ready.
	holdTimeout = 10 * time.Second
)

// inheritance is what a node was given by the process before it, or by systemd.
type inheritance struct {
	*handover.Inherited
	// hold is closed when the node starts to accept connections.
	hold    chan struct{}
	release func()
}

func newInheritance(sockets *handover.Inherited) inheritance {
	hold := make(chan struct{})
	if sockets.IsEmpty() && !sockets.HasPredecessor() {
		close(hold)
		return inheritance{sockets, hold, func() {}}
	}
	return inheritance{sockets, hold, sync.OnceFunc(func() { close(hold); sockets.ReportServing() })}
}

// awaitTurn tries what it can before the process that this one replaces gives anything up.
func (n *node) awaitTurn(adminErr error) error {
	if !n.inherited.HasPredecessor() {
		return nil
	}
	if err := errors.Join(adminErr, n.proxy.Listen(n.startSettings.Listeners)); err != nil {
		return err
	}
	return n.inherited.AwaitTurn()
}

// announce runs once the node's ports are open. It does not wait to be ready, which may take other nodes.
func (n *node) announce() error {
	for _, address := range n.inherited.CloseUnused() {
		n.logger.Warn("closed an inherited socket that the config does not name", "address", address)
	}
	time.AfterFunc(holdTimeout, n.inherited.release)
	if !n.inherited.HasPredecessor() {
		n.notify("READY=1")
	}
	if path := string(n.startSettings.PIDFile); path != "" {
		// The file is replaced atomically, so that no reader finds it empty.
		if err := atomicfile.Replace(path, 0o644, writePID); err != nil {
			return fmt.Errorf("pid_file: %w", err)
		}
	}
	return nil
}

func writePID(w io.Writer) error {
	_, err := fmt.Fprintln(w, os.Getpid())
	return err
}

// removePIDFile leaves alone a file that another process has written.
func (n *node) removePIDFile() {
	path := string(n.startSettings.PIDFile)
	if text, err := os.ReadFile(path); err == nil && strings.TrimSpace(string(text)) == strconv.Itoa(os.Getpid()) {
		_ = os.Remove(path) // the next start replaces it
	}
}

func (n *node) notify(state string) {
	if err := handover.Notify(state); err != nil {
		n.logger.Warn("cannot notify systemd", "error", err)
	}
}

// startSuccessor returns nil, and the node goes on as it was, unless a new process is fit to take over.
func (n *node) startSuccessor(ctx context.Context) *handover.Successor {
	var successor *handover.Successor
	var err error
	switch {
	case n.inMemory:
		err = errors.New("a node in dev mode would lose all that it holds")
	case !n.ready.Load() || !n.cluster.Status().HasQuorum:
		err = errors.New("with no leader, the new process could not serve")
	default:
		n.logger.Info("starting a new process to take over")
		successor, err = handover.Start(ctx, n.sockets())
	}
	if err != nil {
		n.logger.Error("the upgrade failed, and changed nothing", "error", err)
	}
	return successor
}

func (n *node) sockets() map[string]net.Listener {
	sockets := n.proxy.Sockets()
	if n.admin != nil {
		sockets[adminSocket] = n.admin.socket
	}
	return sockets
}

// handOver leaves the node with nothing but its requests in flight. If the successor
// then fails, it returns the sockets, on which this process must start a node again.
func (n *node) handOver(ctx context.Context, successor *handover.Successor) (*handover.Inherited, error) {
	defer successor.Close()
	if n.startSettings.Cluster != nil && n.cluster.Status().IsLeader() {
		_ = n.cluster.StepDown(ctx) // leave tries again
	}
	// From here on, new connections wait in the kernel. Two processes that both admitted requests would exceed a limit.
	var closing sync.WaitGroup
	closing.Go(n.proxy.StopListening)
	calls, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	if n.admin != nil {
		n.admin.finishCalls(calls)
	}
	closing.Wait()
	if err := n.releaseResources(calls, n.handOverAudit); err != nil {
		n.logger.Warn("the node did not close cleanly", "error", err)
	}
	if err := successor.Proceed(ctx); err != nil {
		if ctx.Err() != nil {
			return nil, nil
		}
		n.logger.Error("the upgrade failed, so this process starts again with its last config", "error", err)
		return successor.Reclaim()
	}
	n.notify("MAINPID=" + strconv.Itoa(successor.PID()))
	n.logger.Info("the new process has taken over", "pid", successor.PID())
	return nil, nil
}
