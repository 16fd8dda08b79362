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

	"github.com/authd-proxy/authd/cluster"
	"github.com/authd-proxy/authd/command/internal/handover"
	"github.com/authd-proxy/authd/internal/atomicfile"
)

const (
	// adminSocket names the admin port among the sockets that are handed over. It cannot
	// clash with a listener's name, which has no slash.
	adminSocket = "/admin"
	// holdTimeout bounds the time that connections wait in the kernel for a node that is not ready.
	holdTimeout = 10 * time.Second
)

// inheritance is what a node was given by the process before it, or by systemd.
type inheritance struct {
	*handover.Inherited
	// hold is closed when the node may accept connections. Until then they wait in the kernel's backlog.
	hold chan struct{}
	// release closes hold. It may be called more than once.
	release func()
}

func newInheritance(sockets *handover.Inherited) inheritance {
	hold := make(chan struct{})
	if sockets.IsEmpty() && !sockets.HasPredecessor() {
		close(hold)
		return inheritance{sockets, hold, func() {}}
	}
	return inheritance{sockets, hold, sync.OnceFunc(func() { close(hold) })}
}

// awaitTurn waits, during an upgrade, until the old process has released the data
// directory. It opens the listeners and checks the keys first, so that a bad config
// fails the upgrade while the old process is still intact.
func (n *node) awaitTurn(adminErr error) error {
	if !n.inherited.HasPredecessor() {
		return nil
	}
	if err := errors.Join(adminErr, n.checkEncryptionUnchanged(), n.proxy.Listen(n.startSettings.Listeners)); err != nil {
		return err
	}
	if err := cluster.CheckKey(context.Background(), n.clusterConfig()); err != nil {
		return err
	}
	return n.inherited.AwaitTurn()
}

// announce writes the PID file, once the node's ports are open. An upgrade's new process leaves
// that to startServing, and holds connections until then, since the old one may yet serve them.
func (n *node) announce() error {
	for _, address := range n.inherited.CloseUnused() {
		n.logger.Warn("closed an inherited socket that the config does not name", "address", address)
	}
	if n.inherited.HasPredecessor() {
		return nil
	}
	time.AfterFunc(holdTimeout, n.inherited.release)
	return n.writePIDFile()
}

func (n *node) writePIDFile() error {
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

// removePIDFile removes the PID file, unless another process has since written it.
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

// startSuccessor starts a new process, and returns once that has checked its config.
// On any failure it logs the reason and returns nil, and this node keeps serving.
func (n *node) startSuccessor(ctx context.Context) *handover.Successor {
	var successor *handover.Successor
	var err error
	switch {
	case n.inMemory:
		err = errors.New("a node in dev mode keeps its data in memory, and would lose it")
	case !n.synced.Load() || !n.cluster.Status().HasQuorum:
		err = errors.New("with no leader, the new process could not serve")
	default:
		n.logger.Info("starting a new process to take over")
		successor, err = handover.Start(ctx, n.sockets(), n.describeEncryption()...)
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

// handOver stops accepting connections, releases the data directory and lets the
// successor start. Requests in flight continue. If the successor fails, handOver
// returns the sockets, on which this process must start a node again.
func (n *node) handOver(ctx context.Context, successor *handover.Successor) (*handover.Inherited, error) {
	defer successor.Close()
	if n.startSettings.Cluster != nil && n.cluster.Status().IsLeader() {
		_ = n.cluster.StepDown(ctx) // releaseResources tries again
	}
	// From here on, new connections wait in the kernel. Two processes that both admitted requests would exceed a limit.
	var closing sync.WaitGroup
	closing.Go(n.proxy.StopListening)
	calls, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	if n.admin != nil {
		n.admin.finishCalls(calls, adminIdleGrace)
	}
	closing.Wait()
	n.cluster.ExpectRestart()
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
