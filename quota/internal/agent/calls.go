package agent

import (
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/listing"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// Call is an operator's request to list, reset or block the keys of one quota.
type Call struct {
	Quota *quota.Definition
	// Keys is nil for all of them.
	Keys []quota.Key
	// Reset refills and unblocks the keys. Otherwise the call lists up to Limit of them. With a
	// negative Limit it looks at none but Keys, and its counts may be too high.
	Reset bool
	Limit int
	// BlockFor, if set, makes the call block the keys for this long. Keys must not be nil.
	BlockFor time.Duration
	// Done is called once. It must not block or call the Agent.
	Done func()

	// Answered is false if no ledger answered in time.
	Answered         bool
	Rows             []Row
	Tracked, Blocked int

	message  wire.Message
	deadline bucket.Time
}

// Row is the state of one bucket, or of one key's slots.
type Row struct {
	Key               quota.Key
	Limit, Remaining  int64
	Reset, BlockedFor time.Duration
	Queued            int64
}

// Call starts a call. It is sent again in each new session until it is answered or times out.
func (a *Agent) Call(call *Call, now bucket.Time) {
	a.lock(now)
	defer a.unlock()
	m := wire.Message{Kind: wire.Usage, ID: a.nextSerial(), N: max(int64(call.Limit), wire.NamedOnly)}
	if call.Reset {
		m.Kind = wire.Reset
	}
	if call.BlockFor > 0 {
		m.Kind = wire.Block
		m.Span = call.BlockFor
	}
	keys := call.Keys[:min(len(call.Keys), wire.MaxRows)]
	if call.Keys == nil {
		m.Flags = wire.All
		keys = []quota.Key{{}}
	}
	for _, key := range keys {
		m.Items = append(m.Items, wire.Item{Ref: bucket.Ref{Quota: call.Quota.ID, Key: key}})
	}
	call.message = m
	call.deadline = a.now.Add(a.config.Multiplier.Scale(strictAnswerTimeout))
	a.calls.Put(m.ID, call)
	a.send(m)
	a.expireCalls()
}

func (a *Agent) expireCalls() {
	for id, call := range a.calls.All() {
		deadline := call.deadline
		if a.welcomed && call.message.Kind == wire.Usage {
			deadline = deadline.Add(listing.Timeout)
		}
		if a.closed || a.now >= deadline {
			a.calls.Delete(id)
			call.Done()
		}
	}
}

func (a *Agent) onReport(m *wire.Message) {
	call := a.calls.Get(m.ID)
	if call == nil {
		return
	}
	a.calls.Delete(m.ID)
	call.Answered = true
	call.Tracked = int(m.N)
	call.Blocked = int(m.Blocked)
	for _, item := range m.Items {
		call.Rows = append(call.Rows, Row{item.Key, item.Amount, item.Remaining, item.Reset, item.BlockedFor, item.Queued})
	}
	call.Done()
}

func (a *Agent) onReset(m *wire.Message) {
	a.changeNamedKeys(m, a.resetKey, &change{reset: true})
	a.resets.Record(m, a.quotas, a.now)
	a.send(wire.Message{Kind: wire.Report, ID: m.ID})
}
