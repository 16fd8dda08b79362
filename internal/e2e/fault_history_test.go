package e2e

import (
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"strings"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/authd-proxy/authd/internal/testutil"
)

// register models one user's role, for the linearizability check. An operation
// with an input writes the role; one without reads it.
var register = porcupine.Model{
	Init: func() any { return "" },
	Step: func(state, input, output any) (bool, any) {
		if input != nil {
			return true, input
		}
		return output == state, state
	},
}

var historyEpoch = time.Now()

func historyClock() int64 { return int64(time.Since(historyEpoch)) }

// startAdmins starts a writer and a reader of the role on each node. They are
// separate, so that reads go on while a write is stuck.
func (l *load) startAdmins() {
	l.repeat(200*time.Millisecond, l.writeRole)
	l.repeat(90*time.Millisecond, func(n *node) { l.readRole(n) })
}

func (l *load) writeRole(n *node) {
	role := fmt.Sprint("role-", l.backend.lastID.Add(1))
	write := porcupine.Operation{Input: role, Call: historyClock()}
	answer := n.api(http.MethodPut, "sys/users/"+l.key, fmt.Sprintf(`{"roles": [%q]}`, role))
	switch {
	case answer.status/100 == 2:
		write.Return = historyClock()
	case strings.Contains(answer.body, "no quorum: this node cannot reach a leader"), strings.Contains(answer.body, "connection refused"):
		return // it changed nothing, so no read may see it
	default:
		write.Return = math.MaxInt64
	}
	l.record(write)
}

func (l *load) readRole(n *node) bool {
	read := porcupine.Operation{Call: historyClock()}
	answer := n.api(http.MethodGet, "sys/users/"+l.key, "")
	var user struct{ Data struct{ Roles []string } }
	if (answer.status != http.StatusOK && answer.status != http.StatusNotFound) || json.Unmarshal([]byte(answer.body), &user) != nil {
		return false
	}
	read.Output = strings.Join(user.Data.Roles, ",")
	read.Return = historyClock()
	l.record(read)
	return true
}

func (l *load) record(operation porcupine.Operation) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.history = append(l.history, operation)
}

func (r *round) checkHistory() {
	for _, n := range r.nodes {
		testutil.Eventually(r.t, n.id+" answers a read", func() bool { return r.readRole(n) })
	}
	// A write of unknown outcome that no read saw can go last. Leaving it out keeps the search short.
	seen := map[any]bool{}
	for _, operation := range r.history {
		seen[operation.Output] = true
	}
	var history []porcupine.Operation
	for _, operation := range r.history {
		if operation.Return != math.MaxInt64 || seen[operation.Input] {
			history = append(history, operation)
		}
	}
	r.measurements.record("admin calls found linearizable", r.fault, len(history))
	if result := porcupine.CheckOperationsTimeout(register, history, testutil.Timeout); result != porcupine.Ok {
		r.errorf("the history of admin calls is %s: %+v", result, history)
	}
}
