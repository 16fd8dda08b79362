package provider

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/http/httptrace"
	"sync/atomic"
)

// fail_open admits a request when the service is down. So a call must not count as an
// outage if the client could have made it fail, for example by a very long query.

// errNotAnOutage marks a failed call that does not show the service to be down.
var errNotAnOutage = errors.New("the service is up, and gave no usable answer")

// usualMaxRequestSize is the request head that common servers take. Some drop the connection at a larger one.
const usualMaxRequestSize = 8 << 10

// callProgress records how far one call came. net/http sets its fields from other goroutines.
type callProgress struct{ dialled, connected, answered atomic.Bool }

func (p *callProgress) watch(ctx context.Context) context.Context {
	return httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		// A call that finds a pooled connection closed starts again with GetConn.
		GetConn: func(string) {
			p.dialled.Store(true)
			p.connected.Store(false)
		},
		GotConn:              func(httptrace.GotConnInfo) { p.connected.Store(true) },
		GotFirstResponseByte: func() { p.answered.Store(true) },
	})
}

// classify wraps the error of a call in errNotAnOutage, unless it shows the service to be down.
func (p *callProgress) classify(err error, request *http.Request) error {
	var timeout net.Error
	timedOut := errors.As(err, &timeout) && timeout.Timeout()
	unsendable := !p.dialled.Load() && !timedOut
	droppedAsTooLarge := p.connected.Load() && !timedOut && sizeOf(request) > usualMaxRequestSize
	if p.answered.Load() || unsendable || droppedAsTooLarge {
		return notAnOutage{err}
	}
	return err
}

// notAnOutage is errNotAnOutage with the text of its cause.
type notAnOutage struct{ error }

func (e notAnOutage) Unwrap() []error { return []error{e.error, errNotAnOutage} }

// IsOutage reports whether an error of External.Ask means that the service is down.
func IsOutage(err error) bool { return !errors.Is(err, errNotAnOutage) }

func sizeOf(request *http.Request) int64 {
	size := request.ContentLength
	for name, values := range request.Header {
		for _, value := range values {
			size += int64(len(name) + len(value))
		}
	}
	return size
}
