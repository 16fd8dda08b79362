package upstream

import (
	"errors"
	"io"
	"io/fs"
	"syscall"
	"time"

	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/proxy/internal/monotime"
)

// reconnects counts the times that a request has waited for a server to come back, after it had tried them all.
type reconnects struct {
	count uint16
	// afterHangUp says that one of them followed a connection that the server had accepted.
	afterHangUp bool
}

// allow counts one more, if connect_retries has one left and the failure is that of a server which restarts.
// Such a server refuses connections, and as it stops it drops those that it has accepted. The latter is
// forgiven only once, because the request itself may be what stops the server.
func (r *reconnects) allow(s *settings, failure *Failure) bool {
	if failure == nil || r.count >= s.ConnectRetries {
		return false
	}
	switch {
	case failure.Reason == ConnectFailed && (isRefused(failure.Cause) || isHangUp(failure.Cause)):
	case failure.Reason == ServerFailed && isHangUp(failure.Cause) && !r.afterHangUp:
		r.afterHangUp = true
	default:
		return false
	}
	r.count++
	return true
}

// isRefused includes a Unix socket whose file is gone.
func isRefused(err error) bool {
	return errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, fs.ErrNotExist)
}

func isHangUp(err error) bool {
	return errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE) || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
}

// awaitReconnect waits for connect_retry_delay, and lets the request try every server again.
func (x *Exchange) awaitReconnect(s *settings, hints *pickHints) *Failure {
	hints.tried = nil
	ctx, cancel := x.untilEnded()
	defer cancel(nil)
	began := monotime.Now()
	waited := ctxtime.Sleep(ctx, time.Duration(s.ConnectRetryDelay))
	x.Trace.Connect += monotime.Now().Sub(began)
	if !waited {
		return &Failure{Reason: ClientGone}
	}
	return nil
}
