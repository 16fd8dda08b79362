package wire

import (
	"encoding/binary"
	"time"

	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// Kind is the meaning of a Message. The numbers are part of the format.
type Kind uint8

// What a node says to the ledger.
const (
	// Hello opens a session. ID tells this run of the node from earlier ones.
	Hello Kind = iota + 1
	// Ping shows that the node is alive, and has the answer to every ask below ID. N is for a Lease to echo.
	Ping
	// Ask number ID wants each item's Amount, all or none. N is the node's version of the quotas.
	Ask
	// Want asks for a grant of Amount tokens, and with Permit for leave to pass checks that cost nothing.
	Want
	// Return ends grant ID, of which Amount is unused.
	Return
	// Spend number ID charges Amount afterwards, or refunds it.
	Spend
	// Hold changes the slots that the node holds by Amount.
	Hold
	// Synced follows the Holds with which a node starts its session.
	Synced
	// Acquire wants one slot for ticket ID; with Queue, even if it must wait.
	Acquire
	// Cancel withdraws ticket ID.
	Cancel
	// Polled says that the node has handed back its idle slots for round ID.
	Polled
)

// What the ledger says to a node.
const (
	// Welcome accepts a session.
	Welcome Kind = iota + 32
	// Verdict answers ask ID, item by item.
	Verdict
	// Grant ID answers a Want with Amount tokens. ID is zero if there is none to give.
	Grant
	// Recall wants a grant back.
	Recall
	// Forget voids the refusals that a node remembers, of one key or of All.
	Forget
	// Settled says that every spend up to ID is committed.
	Settled
	// Slot answers ticket ID: with a slot, with Refused, or with a place in the Queue.
	// Slots in hand may be used for Span after the ticket was sent.
	Slot
	// Poll wants idle slots back for round ID, and the others as they come free.
	Poll
	// ExtendSlots answers the Ping that carried N: slots in hand may be used for Span after that was sent.
	ExtendSlots
)

// What a node asks of the ledger for an operator, and the ledger of every node in turn.
const (
	// Usage ID wants the state of the items' keys, or of the N busiest of All.
	Usage Kind = iota + 64
	// Reset ID refills the items' keys, or All.
	Reset
	// Report answers Usage or Reset ID. N keys are tracked, and Blocked of them blocked.
	Report
)

// Flags qualify a Message or an Item.
type Flags uint16

// The flags.
const (
	Refused Flags = 1 << iota
	// Resent marks an ask that an earlier session may have paid for.
	Resent
	// Withdrawn withdraws an ask that was first sent Span ago.
	Withdrawn
	BlockStarted
	// NoCache marks a refusal that must not be remembered.
	NoCache
	Permit
	Queue
	// Contended says that others wait for slots, so none may be kept idle.
	Contended
	All
	TooCostly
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

// Message is one thing said. It carries durations, never readings of a clock.
type Message struct {
	Kind       Kind
	Flags      Flags
	ID         uint64
	N, Blocked int64
	Span       time.Duration
	Items      []Item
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
}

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
	}
}

func duration(r *Reader) time.Duration { return min(max(0, time.Duration(r.Int())), bucket.MaxWait) }

// HasHeadroom reports whether a bucket can stand several more spends of amount, so
// that nodes may go on passing checks without asking.
func HasHeadroom(remaining, amount int64) bool { return remaining >= 1 && (remaining-1)/4 >= amount }
