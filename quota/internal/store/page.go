package store

import (
	"math/bits"
	"slices"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

const (
	// chunkSize entries fill one of the allocator's size classes exactly.
	chunkSize = 32
	placeBits = 24
	placeMask = 1<<placeBits - 1
)

type entry struct {
	key   quota.Key
	state bucket.State
}

// page is the entries of a table whose keys' hashes start alike.
type page struct {
	// chunks holds the entries with no gaps, and grows without moving them.
	chunks []chunk
	len    int
	// index is a hash table with linear probing. An element is zero if empty. Otherwise its top eight bits
	// come from the key's hash, and the low placeBits hold the entry's place plus one.
	index []uint32
	// shared says that a frozen table may be reading chunks, so unshare must copy it before any change.
	shared bool
}

type chunk struct {
	entries []entry
	// version is the rule that the entries were written under.
	version *version
	// shared says that a frozen table may be reading entries, so ownChunk must copy it before any change.
	shared bool
}

func (p *page) chunkOf(place int) *chunk { return &p.chunks[place/chunkSize] }

func (p *page) at(place int) *entry { return &p.chunkOf(place).entries[place%chunkSize] }

func (p *page) unshare() {
	if !p.shared {
		return
	}
	p.chunks = slices.Clone(p.chunks)
	p.shared = false
	for i := range p.chunks {
		p.chunks[i].shared = true
	}
}

// ownChunk returns the chunk of a place, copied if a frozen table may be reading it.
func (p *page) ownChunk(place int) *chunk {
	p.unshare()
	c := p.chunkOf(place)
	if c.shared {
		c.entries = append(make([]entry, 0, cap(c.entries)), c.entries...)
		c.shared = false
	}
	return c
}

// push adds an entry with the zero State. If that takes a new chunk, it is of version v.
func (p *page) push(key quota.Key, v *version) {
	p.unshare()
	if p.len == 0 {
		// The first chunk grows by itself, since most quotas have few keys.
		p.chunks = append(p.chunks, chunk{version: v})
	} else if p.len%chunkSize == 0 {
		p.chunks = append(p.chunks, chunk{entries: make([]entry, 0, chunkSize), version: v})
	}
	c := p.ownChunk(p.len)
	c.entries = append(c.entries, entry{key: key})
	p.len++
}

func (p *page) pop() {
	p.len--
	c := p.ownChunk(p.len)
	c.entries = c.entries[:p.len%chunkSize]
	if len(c.entries) == 0 {
		*c = chunk{}
		p.chunks = p.chunks[:len(p.chunks)-1]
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
