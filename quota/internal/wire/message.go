package wire

import (
	"encoding/binary"
	"time"

	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// Kind is the meaning of a Message. The numbers are part of the format.
type Kind uint8

// Messages from an agent to the ledger.
const (
	// Hello opens a session. ID is the node's run: a random number that is new at each start.
	Hello Kind = iota + 1
	// Ping shows that the node is alive, and that it has the verdict of every ask below ID. N is the
	// node's time, for ExtendSlots to echo.
	Ping
	// Ask asks for each item's Amount, all or none. ID numbers the ask, and N is the node's version of the
	// quotas.
	Ask
	// Want asks for a grant of Amount tokens. With the Permit flag, the node also asks to admit zero-cost
	// charges by itself while the grant lasts. The ledger answers with Grant.
	Want
	// Return ends grant ID, of which Amount tokens are unused.
	Return
	// Spend charges an Amount that was known only after the request, or refunds a negative one. ID numbers
	// the spend. See also Dated.
	Spend
	// Hold adds Amount, which may be negative, to the slots that the ledger counts for the node.
	Hold
	// Synced says that the Holds since the Welcome have reported all the node's slots in use.
	Synced
	// Acquire asks for one slot for ticket ID. With the Queue flag, the request is willing to wait for it.
	// N is as in Ask. If the request has queued for another quota, Span is how long ago it arrived. Under a quota
	// that orders its queue, a second item has the request's quota.Place: see TicketItems.
	Acquire
	// Cancel withdraws ticket ID.
	Cancel
	// Polled says that the node has returned its idle slots for round ID.
	Polled
	// EndAttempt says that the item's attempt, which ask ID began, is settled.
	EndAttempt
	// ResumeAttempt says that the item's attempt, which ask ID began in an earlier session, is not settled yet.
	ResumeAttempt
	// LeaveLine says that the request of ask ID no longer waits for its tokens.
	LeaveLine
	// Latencies reports what the node has seen of the backend of an adaptive limit: see SamplesMessage.
	Latencies
	// ResumeLimit repeats, to a new session, a Limit that the node got Span ago.
	ResumeLimit
)

// Name gives, in Text, the whole text that the item's key abbreviates. An agent sends it before each Ask for that key.
const Name Kind = 24

// Messages from the ledger to an agent.
const (
	// Welcome accepts a session.
	Welcome Kind = iota + 32
	// Verdict answers ask ID, item by item. From feature level 2, N is the ledger's time of the charge, for a
	// Dated spend to echo. If it admits and Span is not zero, the request must wait that long for its tokens, or
	// until Proceed.
	Verdict
	// Grant ID answers a Want with Amount tokens. ID is zero if there is none to give. N is as in Verdict.
	Grant
	// Recall asks the node to stop using grant ID and to send Return.
	Recall
	// Forget drops the node's cached refusals of one key or, with the All flag, of a whole quota.
	Forget
	// Settled says that every spend up to ID is committed.
	Settled
	// Slot answers ticket ID. Without Refused it assigns one slot, and the node may fill its slots until
	// Span after it sent the Acquire. With Refused and Queue the ticket stays queued, and another Slot may
	// follow.
	Slot
	// Poll asks the node to return a key's idle slots for round ID, and the others as they come free.
	// Without an item it only measures the round trip.
	Poll
	// ExtendSlots answers the Ping that carried N. The node may fill its slots until Span after N.
	ExtendSlots
	// Proceed says that the tokens for which the request of ask ID waits have come.
	Proceed
	// Limit gives a key's adaptive limit as it was Span ago: see LimitItem. With Contended, more slots than that are
	// held, so the node must keep none idle.
	Limit
)

// Messages for an operator's calls. An agent sends Usage or Reset to the ledger, which may pass it on to
// every agent.
const (
	// Usage asks for the state of the items' keys or, with the All flag, of the N busiest. ID numbers the
	// call. See also NamedOnly.
	Usage Kind = iota + 64
	// Reset refills and unblocks the items' keys or, with the All flag, every key of the quota. ID numbers
	// the call.
	Reset
	// Report answers Usage or Reset ID. N keys are tracked, and Blocked of them blocked.
	Report
	// Block blocks the items' keys for Span. ID numbers the call, which is passed on and answered as Reset is.
	Block
)

// Flags qualify a Message or an Item.
type Flags uint32

// The flags. Their bits are part of the format.
const (
	// Refused marks a Verdict or Slot that refuses, and each item of a Verdict whose bucket does.
	Refused Flags = 1 << iota
	// Resent marks an Ask that was sent before, so a ledger may have charged it already.
	Resent
	// Withdrawn marks an Ask, first sent Span ago, whose request has stopped waiting. It also marks the
	// Verdict that confirms this.
	Withdrawn
	// BlockStarted marks the item of a Verdict whose refusal began a block.
	BlockStarted
	// NoCache marks a refusal that the node must not cache. It may be on one item or on the whole Verdict.
	NoCache
	// Permit marks the item of a Want or Grant that also covers zero-cost charges.
	Permit
	// Queue marks an Acquire that is willing to wait, and a Slot or the item of a Verdict that tells it to.
	Queue
	// Contended marks a Slot for whose key other tickets wait, so the node must keep no slot idle.
	Contended
	// All widens a Forget, Usage or Reset to every key of the first item's quota.
	All
	// TooCostly marks the item of a Verdict whose cost is above the burst.
	TooCostly
	// NoRoom marks the item of a Verdict whose quota has a period, and no room for another bucket.
	NoRoom
	// Dated marks a Spend that refunds part of a charge made Span ago, under the item's Revision. N is that
	// of the charge's Verdict, or zero.
	Dated
	// Estimate marks the item of an Ask that a Dated spend may follow.
	Estimate
	// Attempt marks the item of an Ask that counts as one token until EndAttempt, and the item of a Verdict
	// that refuses only because of such items.
	Attempt
	// HasQueued marks the item of a Report whose Queued is encoded.
	HasQueued
)

// Has reports whether flag is set.
func (f Flags) Has(flag Flags) bool { return f&flag != 0 }

// If returns f where condition holds, and else no flags.
func (f Flags) If(condition bool) Flags {
	if condition {
		return f
	}
	return 0
}

// Message is one message of any Kind, which says what the other fields mean. No node reads a time from
// another's clock: messages carry durations, and the time in a Ping is only echoed.
type Message struct {
	Kind       Kind
	Flags      Flags
	ID         uint64
	N, Blocked int64
	Span       time.Duration
	Items      []Item
	// Text is encoded only for a Name.
	Text []byte
}

// Item is what a message says of one key.
type Item struct {
	bucket.Ref
	Flags    Flags
	Revision uint64
	// Amount is tokens or slots; in a Report, the limit.
	Amount, Remaining int64
	// Wait is the time until the tokens asked for are there, and Reset until all are.
	Wait, Reset, BlockedFor time.Duration
	// Queued is the requests that wait for the key's slots.
	Queued int64
}

// minItemSize is the fewest bytes that an encoded Item takes.
const minItemSize = 9

// First returns the item of a message that is about one key, or a zero Item.
func (m *Message) First() Item {
	if len(m.Items) == 0 {
		return Item{}
	}
	return m.Items[0]
}

func (m *Message) append(b []byte) []byte {
	b = append(b, byte(m.Kind))
	b = binary.AppendUvarint(b, uint64(m.Flags))
	b = binary.AppendUvarint(b, m.ID)
	b = binary.AppendVarint(b, m.N)
	b = binary.AppendVarint(b, m.Blocked)
	b = binary.AppendVarint(b, int64(m.Span))
	b = binary.AppendUvarint(b, uint64(len(m.Items)))
	for i := range m.Items {
		item := &m.Items[i]
		b = binary.AppendUvarint(b, item.Quota)
		b = AppendKey(b, &item.Key)
		b = binary.AppendUvarint(b, uint64(item.Flags))
		b = binary.AppendUvarint(b, item.Revision)
		for _, n := range [...]int64{item.Amount, item.Remaining, int64(item.Wait), int64(item.Reset), int64(item.BlockedFor)} {
			b = binary.AppendVarint(b, n)
		}
		if item.Flags.Has(HasQueued) {
			b = binary.AppendVarint(b, item.Queued)
		}
	}
	if m.Kind == Name {
		b = append(binary.AppendUvarint(b, uint64(len(m.Text))), m.Text...)
	}
	return b
}

// read replaces m, reusing the memory of its items.
func (m *Message) read(r *Reader) {
	m.Kind = Kind(r.Byte())
	m.Flags = Flags(r.Uint())
	m.ID = r.Uint()
	m.N = r.Int()
	m.Blocked = r.Int()
	m.Span = duration(r)
	m.Items = m.Items[:0]
	for range r.Count(minItemSize) {
		m.Items = append(m.Items, Item{
			Ref:   bucket.Ref{Quota: r.Uint(), Key: r.Key()},
			Flags: Flags(r.Uint()), Revision: r.Uint(),
			Amount: r.Int(), Remaining: r.Int(),
			Wait: duration(r), Reset: duration(r), BlockedFor: duration(r),
		})
		if item := &m.Items[len(m.Items)-1]; item.Flags.Has(HasQueued) {
			item.Queued = r.Int()
		}
	}
	m.Text = nil
	if m.Kind == Name {
		m.Text = r.take(r.Count(1))
	}
}

func duration(r *Reader) time.Duration { return min(max(0, time.Duration(r.Int())), bucket.MaxWait) }

// HasHeadroom reports whether a bucket would still hold a token after four more spends of amount. While it
// would, nodes may admit zero-cost charges without asking. Agent and ledger must use the same test.
func HasHeadroom(remaining, amount int64) bool { return remaining >= 1 && (remaining-1)/4 >= amount }
