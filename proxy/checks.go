package proxy

import (
	"cmp"
	"encoding/binary"
	"encoding/json"
	"math"
	"net/http"
	"slices"

	"github.com/authd-proxy/authd/quota"
)

// checkAnswer is the answer to one check. For a list, it is that of the tightest, and Checks has them all.
type checkAnswer struct {
	Allowed    bool          `json:"allowed"`
	Quota      string        `json:"quota"`
	Limit      int64         `json:"limit"`
	Remaining  int64         `json:"remaining"`
	Reset      int64         `json:"reset"`
	RetryAfter int64         `json:"retry_after"`
	Message    string        `json:"message,omitzero"`
	Checks     []checkAnswer `json:"checks,omitzero"`
}

// answerChecks serves POST /v1/check.
func (f *forwarder) answerChecks() {
	f.recordCall()
	call, refused := f.readCheckCall()
	if refused := cmp.Or(refused, f.checkNode(), f.checkDeadline()); refused != nil {
		f.rejectCall(refused)
		return
	}
	list, places, refused := f.resolveChecks(call)
	if refused != nil {
		f.rejectCall(refused)
		return
	}
	if !f.chargeChecks(list, call.ID) {
		f.rejectCall(undecided)
		return
	}
	f.recordDebits(list)

	var tightest *debit
	var each []checkAnswer
	for _, place := range places {
		if list[place].outranks(tightest) {
			tightest = &list[place]
		}
		if call.Checks != nil {
			each = append(each, list[place].checkAnswer())
		}
	}
	answer := tightest.checkAnswer()
	answer.Checks = each
	status := http.StatusOK
	if !answer.Allowed {
		status = http.StatusTooManyRequests
		f.client.Header()["Retry-After"] = numberValue(answer.RetryAfter)
	}
	body, _ := json.Marshal(answer) // it holds only text and numbers
	f.writeJSON(status, append(body, '\n'))
}

func (b *debit) checkAnswer() checkAnswer {
	answer := checkAnswer{
		Allowed: !b.refuses(), Quota: b.Quota.Name, Limit: max(1, int64(math.Round(b.allowance().Rate))),
		Remaining: b.usable(), Reset: wholeSeconds(max(b.Reset, b.minWait)),
	}
	if b.refuses() {
		answer.RetryAfter = wholeSeconds(b.retryAfter())
		answer.Message = b.Quota.Message
	}
	return answer
}

// chargeChecks is chargeDebits with the debts, and with the id that a call may have.
func (d *decision) chargeChecks(list debits, id string) (decided bool) {
	if id != "" && slices.ContainsFunc(list, func(b debit) bool { return b.Cost > 0 }) {
		return d.chargeOnce(list, id)
	}
	if !d.chargeDebits(list) {
		// The caller gets an error and will try again, so no debt is taken either.
		return false
	}
	d.chargeDebts(list, !list.refuses())
	return true
}

// chargeOnce charges the debits unless a call with the same id and debits has paid within a minute.
//
// A call that pays also empties a bucket of quota.OncePerMinute, in the same step. Any node can then tell a repeat,
// even under another leader. There are two such marks, because with allow_debt a refused call pays too.
func (d *decision) chargeOnce(list debits, id string) (decided bool) {
	marks := debits{markOf(list, id, "admitted"), markOf(list, id, "refused")}
	// Looking first keeps a repeat from starting a block on the bucket that the first call emptied.
	if !d.look(marks, func(*debit) bool { return true }) {
		return false
	}
	if marks.refuses() {
		return d.repeatAnswer(list, marks[0].Refused)
	}
	marked := append(slices.Clone(list), marks[0])
	if !d.chargeDebits(marked) {
		return false
	}
	if marked[len(list)].Refused {
		// The first call was admitted while this one was looking.
		return d.repeatAnswer(list, true)
	}
	copy(list, marked)
	admitted := !list.refuses()
	owes := slices.ContainsFunc(list, func(b debit) bool { return b.owesDebt(admitted) })
	if owes && (admitted || d.askAbout(marks[1:], quota.Final, func(*debit) bool { return true }) == quota.Admitted) {
		d.chargeDebts(list, admitted)
	}
	return true
}

// markOf returns the debit that marks a call's outcome. Its key covers the debits, so that reusing an id makes no other call free.
func markOf(list debits, id, outcome string) debit {
	text := binary.AppendUvarint([]byte(outcome), uint64(len(id)))
	text = append(text, id...)
	for i := range list {
		text = binary.AppendUvarint(text, list[i].Quota.ID)
		text = binary.AppendVarint(text, list[i].Cost)
		text = append(text, list[i].Key[:]...)
	}
	q := quota.OncePerMinute()
	return debit{Charge: quota.Charge{Quota: q, Key: q.KeyOf(string(text)), Cost: 1}}
}

// repeatAnswer gives a repeat the outcome of the first call, with the present balances.
func (d *decision) repeatAnswer(list debits, admitted bool) (decided bool) {
	if !d.look(list, func(*debit) bool { return true }) {
		return false
	}
	for i := range list {
		b := &list[i]
		b.Refused = !admitted && (b.Refused || b.allowDebt)
		b.unrecorded = !b.Refused
	}
	return true
}
