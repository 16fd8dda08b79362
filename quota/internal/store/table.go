package store

import (
	"iter"
	"math/bits"
	"slices"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// table maps keys to states in some 65 bytes each, where a Go map takes up to
// 130 and never shrinks. A large one is split into pages, so that growing it,
// or changing it under a snapshot, works on only one page at a time.
type table struct {
	seed  uint64
	pages []page
	len   int
}

const (
	// splitAt is the number of entries above which a table of one page is split into splitPageCount.
	splitAt        = 8192
	splitPageCount = 256
	// chunkSize entries fill one of the allocator's size classes exactly.
	chunkSize = 32
	placeBits = 24
	placeMask = 1<<placeBits - 1
)

type entry struct {
	key   quota.Key
	state bucket.State
}

type page struct {
	// chunks holds the entries with no gaps, and grows without moving them.
	chunks [][]entry
	len    int
	// index is a hash table with linear probing. An element is zero if empty. Otherwise its top eight bits
	// come from the key's hash, and the low placeBits hold the entry's place plus one.
	index []uint32
	// shared says that a snapshot may be reading chunks, so unshare must copy them before any change.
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
		return p.at(place).state, true
	}
	return bucket.State{}, false
}

// put returns the state that it replaced.
func (t *table) put(key *quota.Key, state bucket.State) (old bucket.State) {
	p, hash := t.locate(key)
	p.unshare()
	slot, place := p.find(key, hash)
	if place >= 0 {
		e := p.at(place)
		old = e.state
		e.state = state
		return old
	}
	p.push(entry{*key, state})
	if 4*p.len > 3*len(p.index) {
		p.reindex(t.seed)
	} else {
		p.index[slot] = tag(hash) | uint32(p.len)
	}
	t.len++
	if t.len > splitAt && len(t.pages) == 1 {
		t.split()
	}
	return old
}

func (t *table) split() {
	whole := *t
	t.pages = make([]page, splitPageCount)
	t.len = 0
	for e := range whole.all() {
		t.put(&e.key, e.state)
	}
}

// delete moves the page's last entry into the place that it frees, and returns the state that was there.
func (t *table) delete(key quota.Key) (old bucket.State) {
	p, hash := t.locate(&key)
	slot, place := p.find(&key, hash)
	if place < 0 {
		return old
	}
	p.unshare()
	old = p.at(place).state
	p.vacate(slot, t.seed)
	if moved := p.at(p.len - 1); place != p.len-1 {
		slot, _ = p.find(&moved.key, bucket.Hash(t.seed, &moved.key))
		p.index[slot] = p.index[slot]&^placeMask | uint32(place+1)
		*p.at(place) = *moved
	}
	p.pop()
	if p.len < len(p.index)/8 {
		p.chunks = slices.Clone(p.chunks)
		p.reindex(t.seed)
	}
	t.len--
	return old
}

func (t *table) all() iter.Seq[*entry] {
	return func(yield func(*entry) bool) {
		for i := range t.pages {
			for _, chunk := range t.pages[i].chunks {
				for j := range chunk {
					if !yield(&chunk[j]) {
						return
					}
				}
			}
		}
	}
}

// freeze returns a view of the table that later changes do not affect. Only its method all may be used.
func (t *table) freeze() table {
	for i := range t.pages {
		t.pages[i].shared = true
	}
	return table{pages: slices.Clone(t.pages)}
}

func (p *page) at(place int) *entry { return &p.chunks[place/chunkSize][place%chunkSize] }

func (p *page) push(e entry) {
	if p.len == 0 {
		// The first chunk grows by itself, since most quotas have few keys.
		p.chunks = append(p.chunks, nil)
	} else if p.len%chunkSize == 0 {
		p.chunks = append(p.chunks, make([]entry, 0, chunkSize))
	}
	p.chunks[p.len/chunkSize] = append(p.chunks[p.len/chunkSize], e)
	p.len++
}

func (p *page) pop() {
	p.len--
	last := p.len / chunkSize
	p.chunks[last] = p.chunks[last][:p.len%chunkSize]
	if len(p.chunks[last]) == 0 {
		p.chunks[last] = nil
		p.chunks = p.chunks[:last]
	}
}

func tag(hash uint64) uint32 { return uint32(hash>>48) << placeBits }

func placeIn(slot uint32) int { return int(slot&placeMask) - 1 }

// find returns key's slot and place, or the slot where it would go and -1.
func (p *page) find(key *quota.Key, hash uint64) (slot, place int) {
	if len(p.index) == 0 {
		return 0, -1
	}
	mask := len(p.index) - 1
	for slot = int(hash) & mask; p.index[slot] != 0; slot = (slot + 1) & mask {
		if found := p.index[slot]; found&^placeMask == tag(hash) && p.at(placeIn(found)).key == *key {
			return slot, placeIn(found)
		}
	}
	return slot, -1
}

// vacate empties an element of the index, and moves back the later ones that would otherwise no longer be
// found.
func (p *page) vacate(hole int, seed uint64) {
	mask := len(p.index) - 1
	for slot := (hole + 1) & mask; p.index[slot] != 0; slot = (slot + 1) & mask {
		home := int(bucket.Hash(seed, &p.at(placeIn(p.index[slot])).key))
		if (slot-home)&mask >= (slot-hole)&mask {
			p.index[hole] = p.index[slot]
			hole = slot
		}
	}
	p.index[hole] = 0
}

func (p *page) reindex(seed uint64) {
	p.index = make([]uint32, 1<<bits.Len(uint(p.len*3/2+1)))
	for place := range p.len {
		key := &p.at(place).key
		hash := bucket.Hash(seed, key)
		slot, _ := p.find(key, hash)
		p.index[slot] = tag(hash) | uint32(place+1)
	}
}

// unshare copies the page's entries if a snapshot may be reading them. Call it before any change to them.
func (p *page) unshare() {
	if !p.shared {
		return
	}
	p.chunks = slices.Clone(p.chunks)
	p.shared = false
	for i, chunk := range p.chunks {
		p.chunks[i] = append(make([]entry, 0, cap(chunk)), chunk...)
	}
}
