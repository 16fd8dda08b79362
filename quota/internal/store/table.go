package store

import (
	"math/bits"
	"slices"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// table maps keys to states in some 67 bytes each, where a Go map takes up to
// 130 and never shrinks. A large one is split into pages, so that growing it,
// or changing it under a snapshot, copies only one page at a time.
type table struct {
	seed  uint64
	pages []page
	len   int
}

const (
	splitAt   = 4096
	manyPages = 256
	placeBits = 24
	placeMask = 1<<placeBits - 1
)

type entry struct {
	key   quota.Key
	state bucket.State
}

type page struct {
	entries []entry
	// index is probed linearly. A slot is zero, or eight bits of the hash above the entry's place plus one.
	index []uint32
	// shared says that a snapshot may be reading entries.
	shared bool
}

func newTable(seed uint64) table { return table{seed: seed, pages: make([]page, 1)} }

func (t *table) locate(key *quota.Key) (*page, uint64) {
	hash := bucket.Hash(t.seed, key)
	return &t.pages[int(hash>>56)&(len(t.pages)-1)], hash
}

func (t *table) get(key *quota.Key) (bucket.State, bool) {
	p, hash := t.locate(key)
	if _, place := p.find(key, hash); place >= 0 {
		return p.entries[place].state, true
	}
	return bucket.State{}, false
}

// put returns the state that it replaced.
func (t *table) put(key *quota.Key, state bucket.State) (old bucket.State) {
	p, hash := t.locate(key)
	p.own()
	slot, place := p.find(key, hash)
	if place >= 0 {
		old, p.entries[place].state = p.entries[place].state, state
		return old
	}
	if n := len(p.entries); n == cap(p.entries) {
		p.entries = append(make([]entry, 0, n+n/8+2), p.entries...)
	}
	p.entries = append(p.entries, entry{*key, state})
	if 4*len(p.entries) > 3*len(p.index) {
		p.reindex(t.seed)
	} else {
		p.index[slot] = tag(hash) | uint32(len(p.entries))
	}
	if t.len++; t.len > splitAt && len(t.pages) == 1 {
		t.split()
	}
	return old
}

func (t *table) split() {
	entries := t.pages[0].entries
	t.pages, t.len = make([]page, manyPages), 0
	for i := range entries {
		t.put(&entries[i].key, entries[i].state)
	}
}

// delete moves the page's last entry into the place that it frees, and returns the state that was there.
func (t *table) delete(key quota.Key) (old bucket.State) {
	p, hash := t.locate(&key)
	slot, place := p.find(&key, hash)
	if place < 0 {
		return old
	}
	p.own()
	old = p.entries[place].state
	p.vacate(slot, t.seed)
	last := len(p.entries) - 1
	if place != last {
		moved := &p.entries[last]
		slot, _ = p.find(&moved.key, bucket.Hash(t.seed, &moved.key))
		p.index[slot] = p.index[slot]&^placeMask | uint32(place+1)
		p.entries[place] = *moved
	}
	p.entries = p.entries[:last]
	t.len--
	if last < cap(p.entries)/4 {
		p.entries = slices.Clone(p.entries)
		p.reindex(t.seed)
	}
	return old
}

func tag(hash uint64) uint32 { return uint32(hash>>48) << placeBits }

// find returns key's slot and place, or the slot where it would go and -1.
func (p *page) find(key *quota.Key, hash uint64) (slot, place int) {
	if len(p.index) == 0 {
		return 0, -1
	}
	mask := len(p.index) - 1
	for slot = int(hash) & mask; p.index[slot] != 0; slot = (slot + 1) & mask {
		if at := p.index[slot]; at&^placeMask == tag(hash) && p.entries[at&placeMask-1].key == *key {
			return slot, int(at&placeMask - 1)
		}
	}
	return slot, -1
}

// vacate empties a slot, and moves back those whose probes ran through it.
func (p *page) vacate(hole int, seed uint64) {
	mask := len(p.index) - 1
	for slot := (hole + 1) & mask; p.index[slot] != 0; slot = (slot + 1) & mask {
		home := int(bucket.Hash(seed, &p.entries[p.index[slot]&placeMask-1].key))
		if (slot-home)&mask >= (slot-hole)&mask {
			p.index[hole], hole = p.index[slot], slot
		}
	}
	p.index[hole] = 0
}

func (p *page) reindex(seed uint64) {
	p.index = make([]uint32, 1<<bits.Len(uint(len(p.entries)*3/2+1)))
	for i := range p.entries {
		hash := bucket.Hash(seed, &p.entries[i].key)
		slot, _ := p.find(&p.entries[i].key, hash)
		p.index[slot] = tag(hash) | uint32(i+1)
	}
}

func (p *page) own() {
	if p.shared {
		p.entries, p.shared = slices.Clone(p.entries), false
	}
}
