package store

import (
	"iter"
	"slices"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// table maps keys to states in some 65 bytes each, where a Go map takes up to
// 130 and never shrinks. A large one is split into pages, so that growing it
// works on only one page at a time. Copying it under a snapshot, and converting
// it after a rewrite, work on one chunk at a time.
type table struct {
	seed  uint64
	pages []page
	len   int
	// blocks counts the entries whose BlockedUntil is set.
	blocks int
	// version is the rule of every state that goes in or comes out. A chunk may be of an older one.
	version *version
}

const (
	// splitAt is the number of entries above which a table of one page is split into splitPageCount.
	splitAt        = 8192
	splitPageCount = 256
)

func newTable(seed uint64, v *version) table {
	return table{seed: seed, pages: make([]page, 1), version: v}
}

func (t *table) locate(key *quota.Key) (*page, uint64) {
	hash := bucket.Hash(t.seed, key)
	return &t.pages[t.pageFor(hash)], hash
}

func (t *table) pageFor(hash uint64) int { return int(hash>>56) & (len(t.pages) - 1) }

func (t *table) get(key *quota.Key) (bucket.State, bool) {
	p, hash := t.locate(key)
	if _, place := p.find(key, hash); place >= 0 {
		return p.chunkOf(place).version.convert(key, p.at(place).state, t.version), true
	}
	return bucket.State{}, false
}

// edit returns the entry at a place, for a change. Its chunk is then the table's own, and of its version.
func (t *table) edit(p *page, place int) *entry {
	c := p.ownChunk(place)
	if c.version != t.version {
		for i := range c.entries {
			e := &c.entries[i]
			t.set(e, c.version.convert(&e.key, e.state, t.version))
		}
		c.version = t.version
	}
	return p.at(place)
}

func (t *table) set(e *entry, state bucket.State) {
	if e.state.BlockedUntil != 0 {
		t.blocks--
	}
	if state.BlockedUntil != 0 {
		t.blocks++
	}
	e.state = state
}

func (t *table) put(key *quota.Key, state bucket.State) {
	p, hash := t.locate(key)
	slot, place := p.find(key, hash)
	if place >= 0 {
		t.set(t.edit(p, place), state)
		return
	}
	p.push(*key, t.version)
	t.set(t.edit(p, p.len-1), state)
	if 4*p.len > 3*len(p.index) {
		p.reindex(t.seed)
	} else {
		p.index[slot] = tag(hash) | uint32(p.len)
	}
	t.len++
	if t.len > splitAt && len(t.pages) == 1 {
		t.split()
	}
}

func (t *table) split() {
	whole := *t
	*t = table{seed: t.seed, pages: make([]page, splitPageCount), version: t.version}
	for key, state := range whole.all() {
		t.put(&key, state)
	}
}

// delete moves the page's last entry into the place that it frees.
func (t *table) delete(key quota.Key) {
	p, hash := t.locate(&key)
	slot, place := p.find(&key, hash)
	if place < 0 {
		return
	}
	freed := t.edit(p, place)
	t.set(freed, bucket.State{})
	p.vacate(slot, t.seed)
	if moved := t.edit(p, p.len-1); moved != freed {
		slot, _ = p.find(&moved.key, bucket.Hash(t.seed, &moved.key))
		p.index[slot] = p.index[slot]&^placeMask | uint32(place+1)
		*freed = *moved
	}
	p.pop()
	if p.len < len(p.index)/8 {
		p.chunks = slices.Clone(p.chunks)
		p.reindex(t.seed)
	}
	t.len--
}

func (t *table) all() iter.Seq2[quota.Key, bucket.State] {
	return func(yield func(quota.Key, bucket.State) bool) {
		for i := range t.pages {
			for _, c := range t.pages[i].chunks {
				for j := range c.entries {
					if e := &c.entries[j]; !yield(e.key, c.version.convert(&e.key, e.state, t.version)) {
						return
					}
				}
			}
		}
	}
}

// freeze returns a view of the table that later changes do not affect. It may only be walked.
func (t *table) freeze() table {
	for i := range t.pages {
		t.pages[i].shared = true
	}
	return table{seed: t.seed, pages: slices.Clone(t.pages), version: t.version}
}
