package agent

import (
	"time"

	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

const (
	// pingInterval is how often an agent shows the ledger that it is alive.
	pingInterval = 200 * time.Millisecond
	// longStallGap is the gap between two ticks after which the ledger may have ended the session, so the
	// agent starts a new one.
	longStallGap = 2 * time.Second
)

// session is the agent's side of its exchange with one ledger. It restarts when the leader changes or
// stops answering.
type session struct {
	leader string
	// term is the leader's Raft term. It never goes back.
	term uint64
	link wire.Link
	// welcomed says that the ledger has accepted the session. Until then only Hello and Ping are sent.
	welcomed   bool
	welcomedAt bucket.Time
	// lostAt is when a ledger last heard this node, as far as was known when its session ended. It is zero
	// if no welcomed session has ended.
	lostAt bucket.Time
	// pingAt is when the next Ping is due.
	pingAt bucket.Time
	// pingedAskID is the firstAskID that the last Ping carried.
	pingedAskID uint64
	// batchHasAsk says that the next Flush carries an Ask.
	batchHasAsk bool
}

// SetLeader names the leader of a term. While no leader is known the agent keeps talking to the last one,
// whose ledger stops answering by itself if it is deposed.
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

// restartSession sends Hello on a new link, and gives up the grants and slots of the old one. Asks, spends
// and calls are kept, and onWelcome sends them again.
func (a *Agent) restartSession() {
	if a.welcomed {
		a.lostAt = max(a.link.LastAckedSentAt(), a.now.Add(-a.config.Multiplier.Scale(answerTimeout)))
	}
	a.welcomed = false
	// Sessions are numbered by the clock, so that the ledger can tell which is newer even after this node
	// restarts.
	a.link = wire.Link{Term: a.term, Session: max(a.link.Session+1, uint64(a.now)), Level: a.level}
	a.link.Send(wire.Message{Kind: wire.Hello, ID: a.config.Seed}, a.now)
	a.dropGrants()
	a.dropSlots()
}

// leaderUnreachable reports whether the node is in degraded mode, or has had no session for answerTimeout
// while no request needed one.
func (a *Agent) leaderUnreachable() bool {
	return a.onShare || (!a.welcomed && a.lostAt != 0 && a.now.Sub(a.lostAt) >= a.config.Multiplier.Scale(answerTimeout))
}

// send queues m. Before the Welcome it drops m.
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
	if gap > a.config.Multiplier.Scale(longStallGap) || (a.now >= a.graceUntil && a.link.OldestUnackedAge(a.now) >= a.config.Multiplier.Scale(answerTimeout)) {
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
		a.onGrant(m.ID, m.N, m.First())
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
	case wire.Proceed:
		a.onProceed(m.ID)
	case wire.Limit:
		a.onLimit(m)
	case wire.Poll:
		a.onPoll(m.ID, m.First().Ref)
	case wire.Usage:
		a.onUsage(m)
	case wire.Reset:
		a.onReset(m)
	case wire.Block:
		a.onBlock(m)
	case wire.Report:
		a.onReport(m)
	}
	a.advanceRunnable()
}

// onWelcome leaves degraded mode and brings the ledger up to date: first the slots in use, then the
// spends. Only then does it send asks, tickets and calls, so that they are decided on the true balances.
func (a *Agent) onWelcome() {
	a.welcomed = true
	a.welcomedAt = a.now
	a.onShare = false
	a.graceUntil = a.now.Add(gracePeriod)
	a.epoch.Add(1)
	for _, ks := range a.keysWithSlots.All() {
		a.claimSlots(ks)
	}
	a.resumeLimits()
	a.send(wire.Message{Kind: wire.Synced})
	for i, spend := range a.unsettled {
		a.sendPendingSpend(a.settled+1+uint64(i), spend)
	}
	a.reportOwed()
	a.resumeAttempts()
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
