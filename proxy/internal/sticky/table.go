// Package sticky holds the stick tables of a node, which remember the server of each client, and
// keeps them in step with those of the other nodes.
//
// The tables are in memory, and never go through Raft. A node that lacks a client's entry asks the
// others before it chooses a server. It sends them each entry that it makes or changes, and now and
// then each one that it uses, which also repairs a message that was lost. Of two entries for one
// client, the one that was made later wins on every node.
//
// Table.mu is taken before Tables.mu. Neither is held while waiting for the network.
package sticky

import (
	"container/list"
	"context"
	"sync"
	"time"
)

// Key stands for a client. It is a keyed hash, so that no cookie or header is kept or sent.
type Key [2]uint64

// maxShareInterval is the longest that an entry is used without being sent to the other nodes again.
const maxShareInterval = time.Minute

type entry struct {
	key    Key
	server uint64
	// version is when the client was tied to the server, in Unix nanoseconds. It grows with each change even if the clock does not.
	version int64
	// used and shared are when the client was last seen, and when the entry was last sent or received.
	used, shared time.Time
}

// Table is one backend's stick table.
type Table struct {
	tables  *Tables
	backend string

	// mu guards the fields below.
	mu         sync.Mutex
	maxEntries int
	maxAge     time.Duration
	entries    map[Key]*list.Element
	// recent holds each *entry, the last used at the front.
	recent list.List
}

// SetBounds sets how many entries the table keeps, and for how long after their last use.
func (t *Table) SetBounds(maxEntries int, maxAge time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.maxEntries = maxEntries
	t.maxAge = maxAge
	t.trim(time.Now())
}

// Len returns the number of entries.
func (t *Table) Len() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.trim(time.Now())
	return len(t.entries)
}

// Server returns the server that this node has for key.
func (t *Table) Server(key Key) (server uint64, found bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e := t.find(key, time.Now()); e != nil {
		return e.server, true
	}
	return 0, false
}

// Fetch asks the other nodes for key, unless this node has it.
func (t *Table) Fetch(ctx context.Context, key Key) {
	if _, found := t.Server(key); !found {
		t.tables.enqueue(t.backend, record{Key: key, Wanted: true}).Wait(ctx)
	}
}

// Use ties key to server, and does not block. If key had another server, the caller should wait for
// the result, so that the client's next request finds the new one on every node.
func (t *Table) Use(key Key, server uint64) (moved Delivery) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	e := t.find(key, now)
	isNew := e == nil
	if isNew {
		e = t.add(key)
	}
	changed := isNew || e.server != server
	if changed {
		e.server = server
		e.version = max(now.UnixNano(), e.version+1)
	}
	t.touch(e, now, now)
	if !changed && now.Sub(e.shared) < min(t.maxAge/4, maxShareInterval) {
		return nil
	}
	e.shared = now
	delivery := t.tables.enqueue(t.backend, e.record(now))
	if changed && !isNew {
		return delivery
	}
	return nil
}

// merge takes in an entry from another node.
func (t *Table) merge(r record) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	if r.Idle >= t.maxAge {
		return
	}
	e := t.find(r.Key, now)
	if e == nil {
		e = t.add(r.Key)
		e.shared = now
	}
	if r.Version > e.version || (r.Version == e.version && r.Server > e.server) {
		e.server = r.Server
		e.version = r.Version
	}
	t.touch(e, now.Add(-max(r.Idle, 0)), now)
}

// answer returns what another node should know, given what it has asked or sent: an entry that it lacks, or a later one.
func (t *Table) answer(r record) (_ record, isNews bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	e := t.find(r.Key, now)
	if e == nil || (e.version == r.Version && e.server == r.Server) {
		return record{}, false
	}
	return e.record(now), true
}

func (e *entry) record(now time.Time) record {
	return record{Key: e.key, Server: e.server, Version: e.version, Idle: now.Sub(e.used)}
}

// The methods below need t.mu.

func (t *Table) find(key Key, now time.Time) *entry {
	element := t.entries[key]
	if element == nil {
		return nil
	}
	e := element.Value.(*entry)
	if now.Sub(e.used) >= t.maxAge {
		t.remove(element)
		return nil
	}
	return e
}

// add must be followed by touch.
func (t *Table) add(key Key) *entry {
	e := &entry{key: key}
	t.entries[key] = t.recent.PushFront(e)
	return e
}

func (t *Table) touch(e *entry, used, now time.Time) {
	if used.After(e.used) {
		e.used = used
		t.recent.MoveToFront(t.entries[e.key])
	}
	t.trim(now)
}

func (t *Table) trim(now time.Time) {
	for last := t.recent.Back(); last != nil; last = t.recent.Back() {
		if len(t.entries) <= t.maxEntries && now.Sub(last.Value.(*entry).used) < t.maxAge {
			return
		}
		t.remove(last)
	}
}

func (t *Table) remove(element *list.Element) {
	delete(t.entries, t.recent.Remove(element).(*entry).key)
}
