package agent

import (
	"time"

	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

const (
	pingInterval = 200 * time.Millisecond
	// longStallGap is a gap between ticks after which the ledger may have ended the session.
	longStallGap = 2 * time.Second
)

// session is the agent's talk with one ledger. It starts afresh when the leader changes or falls silent.
type session struct {
	leader string
	term   uint64
	link   wire.Link
	// welcomed says that the ledger has accepted the session. Until then nothing but Hello is sent.
	welcomed   bool
	welcomedAt bucket.Time
	// lostAt is when the last ledger to welcome this node was last known to hear it.
	lostAt      bucket.Time
	pingAt      bucket.Time
	pingedAskID uint64
	batchHasAsk bool
}

// SetLeader names the leader of a term. While none is known the agent keeps
// to the last, whose ledger stops answering by itself if it is deposed.
func (a *Agent) SetLeader(leader string, term uint64, now bucket.Time) {
	a.lock(now)
	defer a.unlock()
	if leader != "" && term >= a.term && (leader != a.leader || term != a.term) {
		a.leader = leader
		a.term = term
		a.restartSession()
	}
}

// Leader returns the node that the agent's frames are for, or "".
func (a *Agent) Leader() string {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.leader
}

func (a *Agent) restartSession() {
	if a.welcomed {
		a.lostAt = max(a.link.LastAckedSentAt(), a.now.Add(-answerTimeout))
	}
	a.welcomed = false
	// Numbering sessions by the clock lets the ledger tell the newer, even across a restart.
	a.link = wire.Link{Term: a.term, Session: max(a.link.Session+1, uint64(a.now))}
	a.link.Send(wire.Message{Kind: wire.Hello, ID: a.config.Seed}, a.now)
	a.dropGrants()
	a.dropSlots()
}

func (a *Agent) leaderUnreachable() bool {
	return a.onShare || (!a.welcomed && a.lostAt != 0 && a.now.Sub(a.lostAt) >= answerTimeout)
}

func (a *Agent) send(m wire.Message) {
	if a.welcomed {
		a.link.Send(m, a.now)
	}
}

func (a *Agent) sendItem(kind wire.Kind, id uint64, item wire.Item) {
	a.send(wire.Message{Kind: kind, ID: id, Items: []wire.Item{item}})
}

func (a *Agent) ping() {
	a.link.Send(wire.Message{Kind: wire.Ping, ID: a.firstAskID, N: int64(a.now)}, a.now)
	a.pingAt = a.now.Add(pingInterval)
	a.pingedAskID = a.firstAskID
}

func (a *Agent) tickSession(gap time.Duration) {
	if a.leader == "" {
		return
	}
	if gap > longStallGap || (a.now >= a.graceUntil && a.link.OldestUnackedAge(a.now) >= answerTimeout) {
		a.restartSession()
	}
	if a.now >= a.pingAt {
		a.ping()
	}
	a.link.Tick(a.now)
}

// Flush appends the frames that are due to leader, if that is whom the agent follows.
func (a *Agent) Flush(leader string, b []byte, now bucket.Time) []byte {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.now = max(a.now, now)
	if leader != a.leader || !a.link.Ready() {
		return b
	}
	if a.batchHasAsk {
		a.batchHasAsk = false
		a.stats.Batches++
		if a.firstAskID != a.pingedAskID {
			a.ping()
		}
	}
	return a.link.Flush(b, a.now)
}

// Receive takes one frame from a ledger.
func (a *Agent) Receive(data []byte, now bucket.Time) error {
	f, err := wire.ParseFrame(data)
	if err != nil {
		return err
	}
	a.lock(now)
	defer a.unlock()
	if a.leader == "" || f.Session != a.link.Session {
		return nil
	}
	return a.link.Receive(f, a.now, a.handle)
}

func (a *Agent) handle(m *wire.Message) {
	switch m.Kind {
	case wire.Welcome:
		a.onWelcome()
	case wire.Verdict:
		a.onVerdict(m)
	case wire.Grant:
		a.onGrant(m.ID, m.First())
	case wire.Recall:
		a.onRecall(m.ID, m.First().Ref)
	case wire.Forget:
		a.onForget(m)
	case wire.Settled:
		a.onSettled(m.ID)
	case wire.Slot:
		a.onSlot(m)
	case wire.ExtendSlots:
		a.extendSlots(bucket.Time(m.N).Add(m.Span))
	case wire.Poll:
		a.onPoll(m.ID, m.First().Ref)
	case wire.Usage:
		a.onUsage(m)
	case wire.Reset:
		a.onReset(m)
	case wire.Report:
		a.onReport(m)
	}
	a.advanceRunnable()
}

// onWelcome tells a new session all that it must know, and only then asks of it.
func (a *Agent) onWelcome() {
	a.welcomed = true
	a.welcomedAt = a.now
	a.onShare = false
	a.graceUntil = a.now.Add(gracePeriod)
	a.epoch.Add(1)
	for _, ks := range a.keysWithSlots.All() {
		a.claimSlots(ks)
	}
	a.send(wire.Message{Kind: wire.Synced})
	for i, item := range a.unsettled {
		a.sendItem(wire.Spend, a.settled+1+uint64(i), item)
	}
	a.reportOwed()
	for _, ask := range a.asks {
		if ask != nil {
			a.sendAsk(ask)
		}
	}
	for _, r := range a.matchingRequests(func(r *Request) bool { return r.ask != nil && r.ask.firstSent == 0 }) {
		a.sendAsk(r.ask)
	}
	for _, ks := range a.keysWithSlots.All() {
		a.recheckWaiters(ks)
	}
	for _, call := range a.calls.All() {
		a.send(call.message)
	}
}
