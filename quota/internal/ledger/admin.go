package ledger

import (
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/listing"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// fanOutTimeout is how long a fan-out waits for the slowest node.
const fanOutTimeout = time.Second

// fanOut is an operator's Usage, Reset or Block that the ledger has passed on to every node.
type fanOut struct {
	id     uint64
	caller *session
	call   wire.Message
	// awaited holds the sessions that have not sent their Report yet.
	awaited  []*session
	deadline bucket.Time
	// rows merges the rows of the Reports so far.
	rows map[quota.Key]wire.Item
	// tracked and blocked are the most that any one node counted.
	tracked, blocked int64
}

func (l *Ledger) startFanOut(caller *session, call *wire.Message) {
	s := &fanOut{id: l.nextSerial(), caller: caller, call: *call, deadline: l.now.Add(l.multiplier.Scale(fanOutTimeout)), rows: map[quota.Key]wire.Item{}}
	s.call.Items = slices.Clone(call.Items)
	forwarded := s.call
	forwarded.ID = s.id
	if d := l.quotas.ByID(call.First().Quota); d == nil || d.Measure == quota.Slots {
		// A key's slots add up over the nodes, so each lists all that it can.
		forwarded.N = wire.MaxRows
	} else if call.Kind == wire.Usage {
		s.deadline = s.deadline.Add(listing.Timeout)
	}
	for _, node := range l.sessions.All() {
		l.send(node, forwarded)
		s.awaited = append(s.awaited, node)
	}
	l.fanOuts.Put(s.id, s)
}

func (l *Ledger) onReport(from *session, m *wire.Message) {
	s := l.fanOuts.Get(m.ID)
	if s == nil {
		return
	}
	s.awaited = slices.DeleteFunc(s.awaited, func(each *session) bool { return each == from })
	s.tracked = max(s.tracked, m.N)
	s.blocked = max(s.blocked, m.Blocked)
	d := l.quotas.ByID(s.call.First().Quota)
	for _, row := range m.Items {
		switch other, found := s.rows[row.Key]; {
		case !found:
		case d != nil && d.Measure == quota.Slots && d.Consistency != quota.Node:
			row.Remaining -= other.Amount - other.Remaining
			row.Queued += other.Queued
		default:
			// Each node has a limit of its own. Report the node that has least left.
			row.Remaining = min(row.Remaining, other.Remaining)
			row.Reset = max(row.Reset, other.Reset)
			row.BlockedFor = max(row.BlockedFor, other.BlockedFor)
			row.Queued = max(row.Queued, other.Queued)
		}
		s.rows[row.Key] = row
	}
	l.finishFanOutIfDone(s)
}

// finishFanOutIfDone answers the caller once every responsive node has reported, or at the deadline.
func (l *Ledger) finishFanOutIfDone(s *fanOut) {
	if l.now < s.deadline && slices.ContainsFunc(s.awaited, l.responsive) {
		return
	}
	l.fanOuts.Delete(s.id)
	if s.call.Kind != wire.Usage {
		l.send(s.caller, wire.Message{Kind: wire.Report, ID: s.call.ID})
		return
	}
	l.addAdaptiveRows(s)
	ranking := wire.NewRanking(&s.call)
	for _, row := range s.rows {
		ranking.Offer(row)
	}
	report := ranking.Report(s.call.ID)
	report.N = max(report.N, s.tracked)
	report.Blocked = max(report.Blocked, s.blocked)
	l.send(s.caller, report)
}

func (l *Ledger) onUsage(s *session, m *wire.Message) {
	d := l.quotas.ByID(m.First().Quota)
	if d == nil || d.Measure == quota.Slots || d.Consistency == quota.Node {
		l.startFanOut(s, m)
		return
	}
	l.listings.Answer(m, l.store.Open(d, l.wall()).Usage(l.wall), func(report wire.Message) { l.send(s, report) })
}
