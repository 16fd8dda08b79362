package upstream

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/policy"
)

const (
	maxAgentAnswer  = 1 << 10
	maxAgentPercent = 10_000
)

// agentState is what an agent says of its server, other than the weight.
type agentState uint8

const (
	agentUp agentState = iota
	// agentDraining keeps only sticky clients.
	agentDraining
	// agentInMaintenance takes the server out, and leaves its sessions open.
	agentInMaintenance
	agentDown
)

var agentWords = map[string]agentState{
	"up": agentUp, "ready": agentUp, "drain": agentDraining, "maint": agentInMaintenance,
	"down": agentDown, "fail": agentDown, "stopped": agentDown,
}

// agentReport is what an agent has said. Its zero value leaves the server as configured.
type agentReport struct {
	state agentState
	// percent scales the server's weight if scaled is set.
	percent int
	scaled  bool
}

// agent is a server's agent check. The pool's mutex guards it.
type agent struct {
	agentReport
	checker
	// result is the last answer, or why there was none.
	result string
}

func (r agentReport) weightFactor() float64 {
	if !r.scaled {
		return 1
	}
	return float64(r.percent) / 100
}

func (r agentReport) drains() bool { return r.state == agentDraining || r.weightFactor() == 0 }

// after returns the report that follows an answer. The answer replaces the state, and the percentage if it has
// one. It ends at the first word that is not known, which begins a description.
func (r agentReport) after(answer string) (next agentReport, understood bool) {
	next = r
	next.state = agentUp
	answer, _, _ = strings.Cut(strings.ToLower(answer), "#")
	for word := range strings.FieldsSeq(strings.ReplaceAll(answer, ",", " ")) {
		number, isPercentage := strings.CutSuffix(word, "%")
		percent, err := strconv.ParseUint(number, 10, 32)
		if state, known := agentWords[word]; known {
			next.state = max(next.state, state)
		} else if isPercentage && err == nil {
			next.percent = int(min(percent, maxAgentPercent))
			next.scaled = true
		} else if strings.HasPrefix(word, "maxconn:") {
			continue
		} else {
			break
		}
		understood = true
	}
	if !understood {
		return r, false
	}
	return next, true
}

// syncAgentCheck starts, restarts or stops the server's agent check to match s. p.mu must be held.
func (p *Pool) syncAgentCheck(s *settings, sv *server) {
	switch {
	case s.AgentCheck == nil || sv.mode == policy.Disabled:
		sv.agent.stopChecking()
		sv.agent = agent{}
	case sv.agent.checking != s:
		ctx := sv.agent.restart(p.generation, s)
		key := sv.destination.endpoint.endpointKey
		p.pools.workers.Go(func() { p.pollAgent(ctx, sv, key, s.AgentCheck) })
	}
}

func (p *Pool) pollAgent(ctx context.Context, sv *server, key endpointKey, check *policy.AgentCheck) {
	e := agentEndpoint(key, check)
	for {
		answer, err := askAgent(ctx, e, check)
		if p.recordAgent(ctx, sv, answer, err) {
			p.logger().Info("backend server's agent changed its state", "server", sv.name, "answer", fmt.Sprintf("%.80q", answer))
			p.pools.syncTracking(p)
		}
		if !ctxtime.Sleep(ctx, time.Duration(check.Interval)) {
			return
		}
	}
}

// recordAgent reports whether the state has changed. If the agent gave no answer, its last one still holds.
func (p *Pool) recordAgent(ctx context.Context, sv *server, answer string, err error) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if ctx.Err() != nil {
		return false
	}
	before := sv.agent.agentReport
	wasDown := sv.isDown()
	next, understood := before.after(answer)
	switch {
	case err != nil:
		sv.agent.result = "no answer: " + err.Error()
	case !understood:
		sv.agent.result = fmt.Sprintf("not understood: %.80q", answer)
	default:
		sv.agent.result = fmt.Sprintf("%.80q", answer)
		sv.agent.agentReport = next
		p.applyHealth(sv, wasDown)
	}
	return sv.agent.state != before.state
}

// agentEndpoint has neither the server's TLS nor its PROXY header. It is nil if the server has no host.
func agentEndpoint(server endpointKey, check *policy.AgentCheck) *endpoint {
	host, _, err := net.SplitHostPort(server.address)
	if err != nil || server.network != "tcp" {
		return nil
	}
	return newEndpoint(endpointKey{
		network: "tcp", address: net.JoinHostPort(host, strconv.Itoa(int(check.Port))),
		dnsServers: server.dnsServers, sourceNetwork: server.sourceNetwork, connectTimeout: time.Duration(check.Timeout),
	}, false)
}

func askAgent(ctx context.Context, e *endpoint, check *policy.AgentCheck) (answer string, err error) {
	if e == nil {
		return "", errors.New("a server on a Unix socket has no host for an agent")
	}
	ctx, cancel := context.WithTimeout(ctx, time.Duration(check.Timeout))
	defer cancel()
	conn, err := e.dial(ctx, dialOptions{})
	if err != nil {
		return "", checkError(ctx, err)
	}
	defer func() { _ = conn.Close() }()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if check.Send != "" {
		// An agent that has already answered and closed is still read.
		_, _ = io.WriteString(conn, check.Send)
	}
	answer, err = bufio.NewReader(io.LimitReader(conn, maxAgentAnswer)).ReadString('\n')
	if err != nil && !errors.Is(err, io.EOF) {
		return "", checkError(ctx, err)
	}
	return strings.TrimSpace(answer), nil
}
