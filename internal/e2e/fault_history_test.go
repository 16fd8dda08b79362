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

// The inputs of the operations on the register. A read has none, and a write has the role.
type (
	saveCall    struct{}
	restoreCall struct{}
)

// registerState is one user's role, in the policy and in the round's backup.
type registerState struct{ role, saved string }

// register is the model for the linearizability check.
var register = porcupine.Model{
	Init: func() any { return registerState{} },
	Step: func(before, input, output any) (bool, any) {
		state := before.(registerState)
		switch input := input.(type) {
		case string:
			state.role = input
		case saveCall:
			state.saved = state.role
		case restoreCall:
			state.role = state.saved
		default:
			return output == state.role, state
		}
		return true, state
	},
}

var historyEpoch = time.Now()

func historyClock() int64 { return int64(time.Since(historyEpoch)) }

// startAdmins starts a writer and a reader of the role on each node. They are
// separate, so that reads go on while a write is stuck.
func (l *load) startAdmins() {
	l.repeat(300*time.Millisecond, l.writeRole)
	l.repeat(170*time.Millisecond, func(n *node) { l.readRole(n) })
}

func (l *load) writeRole(n *node) {
	role := fmt.Sprint("role-", l.backend.lastID.Add(1))
	write := porcupine.Operation{Input: role, Call: historyClock()}
	sent := time.Now()
	answer := n.api(http.MethodPut, "sys/users/"+l.key, fmt.Sprintf(`{"roles": [%q]}`, role))
	switch {
	case answer.status/100 == 2:
		write.Return = historyClock()
		l.noteService(n, sent, true)
	case changedNothing(answer):
		return // so no read may see it
	case answer.status == 0, answer.status == http.StatusServiceUnavailable:
		write.Return = math.MaxInt64
	default:
		n.t.Errorf("%s: %s answered a write with %v", l.key, n.id, answer)
		return
	}
	l.record(write)
}

func changedNothing(answer reply) bool {
	if answer.status == 0 {
		return strings.Contains(answer.body, "connection refused")
	}
	return strings.Contains(answer.body, "no quorum: this node cannot reach a leader") && !strings.Contains(answer.body, "may or may not")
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
	seen := map[any]bool{restoreCall{}: true}
	for _, operation := range r.history {
		seen[operation.Output] = true
	}
	var history []porcupine.Operation
	for _, operation := range r.history {
		if operation.Return != math.MaxInt64 || seen[operation.Input] {
			history = append(history, operation)
		}
	}
	r.measure("admin calls found linearizable", len(history))
	if result := porcupine.CheckOperationsTimeout(register, history, testutil.Timeout); result != porcupine.Ok {
		r.errorf("the history of admin calls is %s: %+v", result, history)
	}
}

// checkOnePolicy compares the nodes' own copies of the policy. It waits, because a write of unknown outcome may still be arriving.
func (r *round) checkOnePolicy() {
	var copies map[string][]string
	defer func() {
		if len(copies) > 1 {
			r.t.Logf("%s: each policy, and the nodes that hold it: %v", r.key, copies)
		}
	}()
	testutil.Eventually(r.t, r.key+": all nodes hold one policy", func() bool {
		copies = map[string][]string{}
		for _, n := range r.nodes {
			var export struct{ Data struct{ HCL string } }
			if json.Unmarshal([]byte(n.api(http.MethodGet, "sys/export?stale=true", "").body), &export) != nil || export.Data.HCL == "" {
				return false
			}
			copies[export.Data.HCL] = append(copies[export.Data.HCL], n.id)
		}
		return len(copies) == 1
	})
}
