package api

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/authd-proxy/authd/cluster"
	"github.com/authd-proxy/authd/internal/limiter"
	"github.com/authd-proxy/authd/internal/policy"
)

// reply is an answer that has not been sent yet.
type reply struct {
	status      int
	contentType string
	body        []byte
	// stream, if set, writes the answer in place of the fields above.
	stream http.Handler
}

// envelope is what Vault wraps its data in.
type envelope[T any] struct {
	RequestID     string     `json:"request_id"`
	LeaseID       string     `json:"lease_id"`
	Renewable     bool       `json:"renewable"`
	LeaseDuration int64      `json:"lease_duration"`
	Data          T          `json:"data"`
	WrapInfo      *struct{}  `json:"wrap_info"`
	Warnings      []string   `json:"warnings"`
	Auth          *tokenAuth `json:"auth"`
}

// data answers with value in an envelope.
func data[T any](c *call, value T) (*reply, error) { return envelope[T]{Data: value}.reply(c) }

func (e envelope[T]) reply(c *call) (*reply, error) {
	e.RequestID = c.id
	e.Warnings = c.warnings
	return jsonReply(http.StatusOK, e)
}

// jsonReply answers with value as JSON, with no envelope.
func jsonReply[T any](status int, value T) (*reply, error) {
	body, err := json.Marshal(value)
	return &reply{status: status, contentType: "application/json", body: append(body, '\n')}, err
}

func (c *call) send(answer *reply) {
	header := c.writer.Header()
	header.Set("Cache-Control", "no-store")
	header.Set("X-Content-Type-Options", "nosniff")
	if answer == nil {
		answer = &reply{status: http.StatusNoContent, contentType: "application/json"}
	}
	timeout := bodyTimeout
	if c.isRoot() {
		timeout = snapshotTimeout // long enough for a snapshot, the largest answer
	}
	_ = http.NewResponseController(c.writer).SetWriteDeadline(time.Now().Add(timeout))
	if answer.stream != nil {
		answer.stream.ServeHTTP(c.writer, c.request)
		return
	}
	header.Set("Content-Type", answer.contentType)
	header.Set("Content-Length", strconv.Itoa(len(answer.body)))
	c.writer.WriteHeader(answer.status)
	_, _ = c.writer.Write(answer.body) // fails only if the client has disconnected
}

// failure is an error with its status.
type failure struct {
	status   int
	Messages []string `json:"errors"`
	// Object and Field locate the error in a call that carries many objects.
	Object policy.Ref `json:"object,omitzero"`
	Field  []string   `json:"field,omitempty"`
	// ID is what an earlier call with the same Idempotency-Key issued.
	ID string `json:"id,omitempty"`
}

func (f *failure) Error() string {
	if len(f.Messages) == 0 {
		return http.StatusText(f.status)
	}
	return f.Messages[0]
}

var (
	errDenied = failf(http.StatusForbidden, "permission denied")
	// errNotFound has no message, which is how Vault's clients tell it from a wrong path.
	errNotFound error = &failure{status: http.StatusNotFound, Messages: []string{}}
)

func failf(status int, format string, args ...any) error {
	return &failure{status: status, Messages: []string{fmt.Sprintf(format, args...)}}
}

func invalidf(format string, args ...any) error { return failf(http.StatusBadRequest, format, args...) }

// invalid turns err into a 400. It returns nil for nil.
func invalid(err error) error {
	if err == nil {
		return nil
	}
	return invalidf("%v", err)
}

// errorReply is the one place where an error becomes an answer.
func (c *call) errorReply(err error) *reply {
	var f *failure
	if !errors.As(err, &f) {
		f = &failure{status: statusOf(err), Messages: []string{err.Error()}}
	}
	switch f.status {
	case http.StatusInternalServerError:
		c.server.config.Logger.Error("admin API request failed", "method", c.method, "path", c.path, "error", err)
	case http.StatusServiceUnavailable:
		c.writer.Header().Set("Retry-After", "1")
	}
	answer, _ := jsonReply(f.status, f) // strings always marshal
	return answer
}

func statusOf(err error) int {
	var rejection *policy.Error
	if errors.As(err, &rejection) {
		switch rejection.Code {
		case policy.Conflict:
			return http.StatusConflict
		case policy.Stale:
			return http.StatusPreconditionFailed
		case policy.Exhausted:
			return http.StatusTooManyRequests
		default:
			return http.StatusBadRequest
		}
	}
	for _, transient := range []error{cluster.ErrNoQuorum, cluster.ErrNoPrimary, cluster.ErrUnknownOutcome, limiter.ErrNoLeader, context.DeadlineExceeded, context.Canceled} {
		if errors.Is(err, transient) {
			return http.StatusServiceUnavailable
		}
	}
	if errors.Is(err, cluster.ErrInvalid) {
		return http.StatusBadRequest
	}
	return http.StatusInternalServerError
}
