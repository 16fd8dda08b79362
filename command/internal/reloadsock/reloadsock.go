// Package reloadsock lets a local process ask a node to reload, and learn the result, which a signal cannot
// carry. The caller needs only the node's process id: no address, certificate or token, any of which the
// broken config may be about. Only root and the node's own user may call, as with a signal.
//
// Connecting is the request. The answer is one line, "ok" or "failed", followed by any error.
package reloadsock

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/authd-proxy/authd/internal/ctxtime"
)

const (
	writeTimeout = 5 * time.Second
	// callTimeout is longer than a reload waits for the cluster.
	callTimeout   = 5 * time.Minute
	maxAnswerSize = 64 << 10
)

// ErrNoSocket means that the process takes no calls, as release 0.1 does not.
var ErrNoSocket = errors.New("the process does not report the result of a reload")

// addressOf is in Linux's abstract namespace, so it needs no directory and ends with the process.
func addressOf(pid int) string { return fmt.Sprintf("@authd/reload/%d", pid) }

// Listen opens this process's socket. On a system other than Linux it returns errors.ErrUnsupported.
func Listen() (*net.UnixListener, error) {
	if !supported {
		return nil, errors.ErrUnsupported
	}
	return net.ListenUnix("unix", &net.UnixAddr{Name: addressOf(os.Getpid())})
}

// Serve calls reload for each caller in turn until ctx ends, and then closes listener.
func Serve(ctx context.Context, listener *net.UnixListener, reload func(context.Context) error) {
	closeListener := func() { _ = listener.Close() } // nothing is buffered
	defer closeListener()
	defer context.AfterFunc(ctx, closeListener)()
	for ctx.Err() == nil {
		if conn, err := listener.AcceptUnix(); err == nil {
			answer(ctx, conn, reload)
		} else {
			// The process may be out of file descriptors.
			ctxtime.Sleep(ctx, time.Second)
		}
	}
}

func answer(ctx context.Context, conn *net.UnixConn, reload func(context.Context) error) {
	defer func() { _ = conn.Close() }()
	caller, err := peerOf(conn)
	if err == nil && !mayCall(caller.uid, os.Geteuid()) {
		err = errors.New("only root and the node's own user may reload it")
	}
	if err == nil {
		err = reload(ctx)
	}
	text := "ok\n"
	if err != nil {
		text = "failed\n" + err.Error()
	}
	// The node has logged the result, so a caller that has left loses nothing.
	_ = conn.SetWriteDeadline(time.Now().Add(writeTimeout))
	_, _ = io.WriteString(conn, text)
}

// peer is the process at the other end of a connection, as the kernel names it.
type peer struct{ pid, uid int }

func mayCall(callerUID, ownUID int) bool { return callerUID == 0 || callerUID == ownUID }

// Call makes the node with this process id reload, and returns the reload's error.
func Call(ctx context.Context, pid int) error {
	if !supported {
		return ErrNoSocket
	}
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: addressOf(pid)})
	if errors.Is(err, syscall.ECONNREFUSED) {
		return ErrNoSocket
	} else if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	// Any process can take a name in the abstract namespace.
	if listener, err := peerOf(conn); err != nil || listener.pid != pid {
		return ErrNoSocket
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	text, err := io.ReadAll(io.LimitReader(conn, maxAnswerSize))
	switch status, reason, _ := strings.Cut(string(text), "\n"); status {
	case "ok":
		return nil
	case "failed":
		return errors.New(reason)
	}
	return errors.Join(errors.New("the node gave no answer, so the result of the reload is unknown"), ctx.Err(), err)
}
