package upstream

import (
	"errors"
	"net"
	"net/http"
)

// Reason says why a request got no complete answer. Its values appear in log fields and metric labels.
type Reason string

// The reasons.
const (
	ClientGone      Reason = "client_gone"
	ClientTimeout   Reason = "client_timeout"
	BadBody         Reason = "bad_request_body"
	BodyTooLarge    Reason = "request_body_too_large"
	BadRequest      Reason = "bad_request"
	NoServer        Reason = "no_server"
	CircuitOpen     Reason = "circuit_open"
	QueueFull       Reason = "queue_full"
	QueueTimeout    Reason = "queue_timeout"
	ConnectFailed   Reason = "connect_failed"
	ConnectTimeout  Reason = "connect_timeout"
	ResponseTimeout Reason = "response_timeout"
	ServerFailed    Reason = "server_failed"
)

// StatusClientGone is the status to log for a client that left before its answer.
const StatusClientGone = 499

var reasons = map[Reason]struct {
	status  int
	message string
}{
	ClientGone:      {StatusClientGone, "the client closed the connection"},
	ClientTimeout:   {http.StatusRequestTimeout, "timed out waiting for the request body"},
	BadBody:         {http.StatusBadRequest, "the request body is incomplete or malformed"},
	BodyTooLarge:    {http.StatusRequestEntityTooLarge, "the request body is too large"},
	BadRequest:      {http.StatusBadRequest, "the request holds characters that cannot be forwarded"},
	NoServer:        {http.StatusServiceUnavailable, "no backend server is available"},
	CircuitOpen:     {http.StatusServiceUnavailable, "the backend is failing; try again later"},
	QueueFull:       {http.StatusServiceUnavailable, "the backend is busy"},
	QueueTimeout:    {http.StatusServiceUnavailable, "timed out waiting for a free backend server"},
	ConnectFailed:   {http.StatusBadGateway, "the backend cannot be reached"},
	ConnectTimeout:  {http.StatusGatewayTimeout, "timed out connecting to the backend"},
	ResponseTimeout: {http.StatusGatewayTimeout, "the backend did not answer in time"},
	ServerFailed:    {http.StatusBadGateway, "the backend did not send a valid response"},
}

// Failure is the reason for which a request got no complete answer.
type Failure struct {
	Reason Reason
	// Cause is for the operator's log alone: it may name a server. It may be nil.
	Cause error
}

// Error returns a message that the client may see.
func (f *Failure) Error() string { return reasons[f.Reason].message }

func (f *Failure) Unwrap() error { return f.Cause }

// Status returns the HTTP status to answer with.
func (f *Failure) Status() int { return reasons[f.Reason].status }

// byServer reports whether the server is at fault.
func (f *Failure) byServer() bool {
	return f.Status() == http.StatusBadGateway || f.Status() == http.StatusGatewayTimeout
}

// classifyError decides whether the client or the server caused err. It checks the request's body first: net/http
// also cancels the context when the body times out, which would otherwise look like a client that left.
func (x *Exchange) classifyError(err error) *Failure {
	gone := x.Request.Context.Err() != nil
	bodyErr := x.body.clientError(gone)
	var tooLarge *http.MaxBytesError
	var known *Failure
	switch {
	case isTimeout(bodyErr):
		return &Failure{ClientTimeout, bodyErr}
	case errors.As(bodyErr, &tooLarge):
		return &Failure{BodyTooLarge, bodyErr}
	case gone || x.Request.Context.Err() != nil || x.Request.Session.Ended():
		return &Failure{Reason: ClientGone}
	case bodyErr != nil:
		return &Failure{BadBody, bodyErr}
	case errors.As(err, &known):
		return known
	}
	return &Failure{ServerFailed, err}
}

func isTimeout(err error) bool {
	var netErr net.Error
	return errors.As(err, &netErr) && netErr.Timeout()
}
