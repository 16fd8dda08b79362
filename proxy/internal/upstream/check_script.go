package upstream

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"regexp"

	"github.com/authd-proxy/authd/internal/policy"
)

// dialogue is a health check that talks to a server over a new connection.
type dialogue func(conn io.ReadWriter) error

// dialogueOf returns nil for a check that uses HTTP or only connects.
func dialogueOf(check *policy.HealthCheck) dialogue {
	if len(check.Steps) > 0 {
		return newScript(check.Steps).run
	}
	if talk := protocolChecks[check.Protocol]; talk != nil {
		return func(conn io.ReadWriter) error { return talk(conn, check) }
	}
	return nil
}

// converse runs the probe's dialogue. The end of ctx closes the connection.
func (pr *probe) converse(ctx context.Context) error {
	conn, err := pr.destination.endpoint.dial(ctx, dialOptions{})
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	return pr.dialogue(conn)
}

// script is a check's steps, compiled.
type script struct {
	steps []scriptStep
	// sendsSecret keeps what the server said out of errors, since it may repeat what it was sent.
	sendsSecret bool
}

type scriptStep struct {
	send, expected []byte
	// pattern may be nil.
	pattern *regexp.Regexp
}

// stepError is a step's failure. It says more than the timeout that may have ended the step.
type stepError string

func (e stepError) Error() string { return string(e) }

func newScript(steps []policy.CheckStep) *script {
	s := &script{}
	for _, step := range steps {
		compiled := scriptStep{send: step.Sent(), expected: step.Expected()}
		if step.ExpectRegex != "" {
			compiled.pattern = regexp.MustCompile(step.ExpectRegex) // Validate has compiled it
		}
		s.steps = append(s.steps, compiled)
		s.sendsSecret = s.sendsSecret || step.SendSecret != ""
	}
	return s
}

func (s *script) run(conn io.ReadWriter) error {
	var unread []byte
	for i, step := range s.steps {
		if len(step.send) > 0 {
			if _, err := conn.Write(step.send); err != nil {
				return fmt.Errorf("step %d: %w", i+1, err)
			}
		}
		var err error
		unread, err = step.await(conn, unread)
		if err != nil && s.sendsSecret {
			return stepError(fmt.Sprintf("step %d: the expected text did not come", i+1))
		} else if err != nil {
			return stepError(fmt.Sprintf("step %d: the expected text did not come; got %.80q", i+1, unread))
		}
	}
	return nil
}

// await reads on until unread holds what the step expects, and returns what follows that. With an error it returns all.
func (step scriptStep) await(conn io.Reader, unread []byte) ([]byte, error) {
	buffer := make([]byte, 4<<10)
	var err error
	for {
		if end, found := step.find(unread); found {
			return unread[end:], nil
		}
		if err != nil {
			return unread, err
		}
		var n int
		n, err = conn.Read(buffer)
		unread = append(unread, buffer[:n]...)
		if len(unread) >= maxCheckedBody {
			err = errors.New("the answer is too long")
		}
	}
}

// find finds a step that expects nothing at the start of any text.
func (step scriptStep) find(text []byte) (end int, found bool) {
	if step.pattern == nil {
		start := bytes.Index(text, step.expected)
		return start + len(step.expected), start >= 0
	}
	if match := step.pattern.FindIndex(text); match != nil {
		return match[1], true
	}
	return 0, false
}
