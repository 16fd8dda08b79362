package sticky

import (
	"container/list"
	"context"
	"encoding/json"
	"sync"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
)

const (
	topic = "stick-tables"
	// maxBatch bounds the records that wait for the next message. Further ones are dropped.
	maxBatch = 8192
)

// record is an entry on its way between nodes, or a request for one.
type record struct {
	Key     Key
	Wanted  bool   `json:",omitzero"`
	Server  uint64 `json:",omitzero"`
	Version int64  `json:",omitzero"`
	// Idle is the time since the last use, so that age does not depend on the nodes' clocks agreeing.
	Idle time.Duration `json:",omitzero"`
}

// message holds records by the name of their backend.
type message map[string][]record

// Delivery is closed once the other nodes have answered a record, or have had their time to.
type Delivery <-chan struct{}

// Wait returns at once if d is nil.
func (d Delivery) Wait(ctx context.Context) {
	if d == nil {
		return
	}
	select {
	case <-d:
	case <-ctx.Done():
	}
}

type batch struct {
	records   message
	size      int
	delivered chan struct{}
}

// Tables holds a node's stick tables. It has one message under way at a time, however many
// clients are new. Its zero value is a node with no peers.
type Tables struct {
	// mu guards the fields below.
	mu     sync.Mutex
	peers  traffic.Peers
	tables map[string]*Table
	// next is nil if no record waits.
	next    *batch
	sending bool
}

// Join starts sharing the tables.
func (ts *Tables) Join(peers traffic.Peers) {
	peers.Handle(topic, ts.answer)
	ts.mu.Lock()
	defer ts.mu.Unlock()
	ts.peers = peers
}

// Open returns a backend's table. A new one keeps nothing until SetBounds is called.
func (ts *Tables) Open(backend string) *Table {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	if ts.tables == nil {
		ts.tables = map[string]*Table{}
	}
	if ts.tables[backend] == nil {
		ts.tables[backend] = &Table{tables: ts, backend: backend, entries: map[Key]*list.Element{}}
	}
	return ts.tables[backend]
}

// Drop forgets a backend's table, if it has one.
func (ts *Tables) Drop(backend string) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	delete(ts.tables, backend)
}

func (ts *Tables) find(backend string) *Table {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	return ts.tables[backend]
}

// enqueue returns nil if r is not sent.
func (ts *Tables) enqueue(backend string, r record) Delivery {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	if ts.peers == nil || (ts.next != nil && ts.next.size >= maxBatch) {
		return nil
	}
	if ts.next == nil {
		ts.next = &batch{records: message{}, delivered: make(chan struct{})}
	}
	ts.next.records[backend] = append(ts.next.records[backend], r)
	ts.next.size++
	if !ts.sending {
		ts.sending = true
		go ts.send(ts.peers)
	}
	return ts.next.delivered
}

// send runs until no record waits.
func (ts *Tables) send(peers traffic.Peers) {
	for b := ts.takeBatch(); b != nil; b = ts.takeBatch() {
		request, _ := json.Marshal(b.records) // a message holds nothing that can fail
		for _, answer := range peers.Ask(context.Background(), topic, request) {
			// The entries of a node whose answer cannot be read are missed, as if it had given none.
			_, _ = ts.receive(answer)
		}
		close(b.delivered)
	}
}

func (ts *Tables) takeBatch() *batch {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	b := ts.next
	ts.next = nil
	ts.sending = b != nil
	return b
}

// receive merges the entries of a message, and returns those that its sender should know.
func (ts *Tables) receive(encoded []byte) (news message, _ error) {
	var received message
	if err := json.Unmarshal(encoded, &received); err != nil {
		return nil, err
	}
	news = message{}
	for backend, records := range received {
		table := ts.find(backend)
		if table == nil {
			continue
		}
		for _, r := range records {
			if !r.Wanted {
				table.merge(r)
			}
			if own, isNews := table.answer(r); isNews {
				news[backend] = append(news[backend], own)
			}
		}
	}
	return news, nil
}

func (ts *Tables) answer(_ context.Context, request []byte) ([]byte, error) {
	news, err := ts.receive(request)
	if err != nil {
		return nil, err
	}
	return json.Marshal(news)
}
