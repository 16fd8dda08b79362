package upstream

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/policy"
)

// maxCheckedBody is how much of a check's response is searched for expect_body.
const maxCheckedBody = 64 << 10

// health is what active checks have found out about a server. The pool's mutex guards it.
type health struct {
	down bool
	// inMaintenance says that the server is down only because the one that it tracks was taken out on purpose.
	inMaintenance bool
	// streak counts the checks in a row that disagree with down.
	streak int
	// result describes the last check, and is empty before the first.
	result string
	checker
}

// checker is the goroutine that checks one server.
type checker struct {
	// checking is the settings that the running checker uses, or nil if none runs. stop ends that checker.
	checking *settings
	stop     context.CancelFunc
}

func (c *checker) stopChecking() {
	if c.checking != nil {
		c.stop()
		c.checking = nil
	}
}

// restart stops the running checker, and returns the context for the next.
func (c *checker) restart(generation context.Context, s *settings) (ctx context.Context) {
	c.stopChecking()
	c.checking = s
	ctx, c.stop = context.WithCancel(generation)
	return ctx
}

// record counts one check, and reports whether it changed h.down. A new server counts as healthy. If its first
// check fails it is marked unhealthy at once, without waiting for check.Fall failures.
func (h *health) record(check *policy.HealthCheck, err error) bool {
	needed := int(check.Fall)
	if h.down {
		needed = int(check.Rise)
	} else if h.result == "" {
		needed = 1
	}
	h.inMaintenance = h.inMaintenance && err == nil
	h.result = "ok"
	if err != nil {
		h.result = err.Error()
	}
	h.streak++
	if h.down == (err != nil) {
		h.streak = 0
	}
	if h.streak < needed {
		return false
	}
	h.down = !h.down
	h.streak = 0
	return true
}

// syncHealthCheck starts, restarts or stops the server's checker to match s. A
// disabled server is not checked. p.mu must be held.
func (p *Pool) syncHealthCheck(s *settings, sv *server) {
	switch {
	case s.HealthCheck == nil || sv.mode == policy.Disabled:
		sv.health.stopChecking()
		sv.health = health{}
	case s.Tracked() != "":
		sv.health.stopChecking()
	case sv.health.checking != s:
		ctx := sv.health.restart(p.generation, s)
		probe := newProbe(s, sv.destination)
		p.pools.workers.Go(func() { p.check(ctx, sv, probe) })
	}
}

func (p *Pool) check(ctx context.Context, sv *server, probe *probe) {
	for {
		err := probe.run(ctx)
		p.mu.Lock()
		wasDown := sv.isDown()
		lastResult := sv.health.result
		changed := ctx.Err() == nil && sv.health.record(probe.settings.HealthCheck, err)
		isNews := changed || sv.health.result != lastResult
		if isNews {
			p.applyHealth(sv, wasDown)
		}
		p.mu.Unlock()
		if isNews {
			p.pools.syncTracking(p)
		}
		if changed && err == nil {
			p.logger().Info("backend server is healthy", "server", sv.name)
		} else if changed {
			p.logger().Warn("backend server is unhealthy", "server", sv.name, "error", err)
		}
		if !ctxtime.Sleep(ctx, time.Duration(probe.settings.HealthCheck.Interval)) {
			return
		}
	}
}

// probe checks one server, over a new connection each time.
type probe struct {
	settings    *settings
	destination *destination
	// dialogue is nil for a check that uses HTTP or only connects.
	dialogue dialogue
}

func newProbe(s *settings, d *destination) *probe {
	key := d.endpoint.endpointKey
	key.maxIdle = 0
	key.connectTimeout = time.Duration(s.HealthCheck.Timeout)
	if host, _, err := net.SplitHostPort(key.address); err == nil && key.network == "tcp" && s.HealthCheck.Port != 0 {
		key.address = net.JoinHostPort(host, strconv.Itoa(int(s.HealthCheck.Port)))
	}
	return &probe{s, &destination{target{host: d.host, authorization: d.authorization}, newEndpoint(key, false), d.protocol}, dialogueOf(s.HealthCheck)}
}

func (pr *probe) run(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, time.Duration(pr.settings.HealthCheck.Timeout))
	defer cancel()
	switch {
	case pr.dialogue != nil:
		return checkError(ctx, pr.converse(ctx))
	case pr.settings.HealthCheck.Path == "":
		return checkError(ctx, pr.connect(ctx))
	}
	return checkError(ctx, pr.request(ctx))
}

// checkError returns the error of a check that ran under ctx, as an operator should read it.
func checkError(ctx context.Context, err error) error {
	var failure *Failure
	switch {
	case errors.As(err, new(stepError)):
		return err
	case err != nil && ctx.Err() != nil:
		return errors.New("timed out")
	case errors.As(err, &failure):
		return cmp.Or(failure.Cause, err)
	}
	return err
}

func (pr *probe) connect(ctx context.Context) error {
	conn, err := pr.destination.endpoint.dial(ctx, dialOptions{})
	if err == nil {
		_ = conn.Close()
	}
	return err
}

func (pr *probe) request(ctx context.Context) error {
	check := pr.settings.HealthCheck
	path, query, _ := strings.Cut(check.Path, "?")
	x := &Exchange{Request: Request{
		Context: ctx, Method: cmp.Or(check.Method, http.MethodGet), Path: path, Query: query, Host: check.Host,
		Header: http.Header{"User-Agent": {"authd-health-check"}},
	}}
	x.attempt.assignment = assignment{destination: pr.destination, settings: pr.settings}
	defer x.Close()
	if failure := x.try(); failure != nil {
		return failure
	}
	status := x.Response.Status
	if !slices.Contains(check.ExpectStatus, status) && (len(check.ExpectStatus) > 0 || status >= http.StatusBadRequest) {
		return fmt.Errorf("unexpected status %d", status)
	}
	if check.ExpectBody == "" {
		return nil
	}
	body, err := io.ReadAll(io.LimitReader(x, maxCheckedBody))
	if !bytes.Contains(body, []byte(check.ExpectBody)) {
		return cmp.Or(err, errors.New("the body lacks the expected text"))
	}
	return nil
}
