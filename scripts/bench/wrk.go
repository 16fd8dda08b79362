//go:build linux

package main

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"net/http"
	"os/exec"
	"time"
)

// load is one kind of traffic for one proxy.
type load struct {
	target
	path string
	// connections is 64 unless set.
	connections int
	// refused expects 429 in place of 200.
	refused bool
	// newKeys gives each request an X-Key of its own.
	newKeys bool
}

// sample is one run of a load.
type sample struct {
	requests, seconds float64
	// cpu is the seconds that all of the target's processes used, and leaderCPU those of the first.
	cpu, leaderCPU float64
}

func (s sample) perCPUSecond() float64       { return s.requests / s.cpu }
func (s sample) perLeaderCPUSecond() float64 { return s.requests / s.leaderCPU }
func (s sample) perSecond() float64          { return s.requests / s.seconds }

const summaryScript = `
function done(s)
  local e = s.errors
  print(string.format("requests: %d\nmicroseconds: %d\nrefused: %d\nbroken: %d",
    s.requests, s.duration, e.status, e.connect + e.read + e.write + e.timeout))
end
`

const newKeysScript = `
local head, count = "", 0
function init(args) head = wrk.format():sub(1, -3) .. "X-Key: " .. args[1] end
function request()
  count = count + 1
  return head .. count .. "\r\n\r\n"
end
`

// runWrk runs wrk once. wrk only counts successes and errors, so one more request checks the exact status.
func (l *lab) runWrk(d load, seconds int) sample {
	script := summaryScript
	if d.newKeys {
		script += newKeysScript
	}
	cmd := exec.CommandContext(l.ctx, findProgram("wrk"), "-t1", fmt.Sprint("-c", cmp.Or(d.connections, 64)), fmt.Sprint("-d", seconds),
		"-s", l.write("*.lua", script), "-H", "Authorization: Bearer "+aliceToken, "http://"+d.address+d.path, "--", rand.Text()[:8])
	before := cpuOf(d.processes)
	leaderBefore := cpuOf(d.processes[:1])
	output, err := cmd.CombinedOutput()
	if err != nil {
		failf("wrk: %w: %s", err, output)
	}
	s := sample{cpu: cpuOf(d.processes) - before, leaderCPU: cpuOf(d.processes[:1]) - leaderBefore}
	summary := string(output)
	s.requests = numberAfter(summary, "requests:")
	s.seconds = numberAfter(summary, "microseconds:") / 1e6

	wantStatus := http.StatusOK
	wantRefused := 0.0
	if d.refused {
		wantStatus = http.StatusTooManyRequests
		wantRefused = s.requests
	}
	if s.requests == 0 || numberAfter(summary, "broken:") > 0 || numberAfter(summary, "refused:") != wantRefused {
		failf("%s should answer every %s with %d:\n%s", d.name, d.path, wantStatus, summary)
	}
	if !d.newKeys {
		if status := statusOf(d.address, d.path, aliceToken); status != wantStatus {
			failf("%s answered %s with %d, not %d", d.name, d.path, status, wantStatus)
		}
	}
	return s
}

func cpuOf(processes []*process) (seconds float64) {
	var total time.Duration
	for _, p := range processes {
		total += p.cpu()
	}
	return total.Seconds()
}
