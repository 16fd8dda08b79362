package top

import (
	"hash/maphash"
	"slices"
)

const (
	// capacity is how many keys a table holds. Up to that many, its counts are exact.
	capacity = 256
	// indexSize leaves most of the index empty, so that a search ends soon.
	indexSize     = 4 * capacity
	cellsPerSlice = 10
)

// seed is secret, so that no client can choose keys that collide.
var seed = maphash.MakeSeed()

func hashOf(k key) uint32 { return uint32(maphash.Comparable(seed, k)) }

// Counts is what has been counted for a key since it last entered a table.
type Counts struct {
	Requests uint64 `json:"requests"`
	Refused  uint64 `json:"refused"`
	Bytes    uint64 `json:"bytes"`
	// Weight is Requests, less what was subtracted to make room for other keys.
	Weight uint64 `json:"weight"`
}

func (c *Counts) add(other Counts) {
	c.Requests += other.Requests
	c.Refused += other.Refused
	c.Bytes += other.Bytes
	c.Weight += other.Weight
}

type entry struct {
	key
	Counts
	hash uint32
	// peaks holds the most requests in one second, for each cell of the slice.
	peaks [cellsPerSlice]uint32
}

// table is a Misra-Gries summary that makes room for many keys at once, as in Anderson and others, "A
// High-Performance Algorithm for Identifying Frequent Items in Data Streams". It never allocates.
type table struct {
	// missed is the most requests that a key may have made beyond its weight.
	missed uint64
	// used is how many of entries are in use.
	used    int
	entries [capacity]entry
	// index is a hash table with linear probing. It holds positions in entries, plus 1, and 0 where it is empty.
	index [indexSize]uint16
}

// at returns the entry of k, which it adds if need be. The caller must then add weight to it.
func (t *table) at(k *key, hash uint32) *entry {
	for i := hash % indexSize; t.index[i] != 0; i = (i + 1) % indexSize {
		if e := &t.entries[t.index[i]-1]; e.hash == hash && e.key == *k {
			return e
		}
	}
	if t.used == capacity {
		t.makeRoom()
	}
	e := &t.entries[t.used]
	*e = entry{key: *k, hash: hash}
	t.indexNext()
	return e
}

// indexNext puts the first unused entry into use.
func (t *table) indexNext() {
	i := t.entries[t.used].hash % indexSize
	for t.index[i] != 0 {
		i = (i + 1) % indexSize
	}
	t.used++
	t.index[i] = uint16(t.used)
}

// makeRoom subtracts the median weight from every key of a full table, and drops the keys that have none left.
func (t *table) makeRoom() {
	var weights [capacity]uint64
	for i := range t.entries {
		weights[i] = t.entries[i].Weight
	}
	slices.Sort(weights[:])
	median := weights[capacity/2]
	t.missed += median
	t.used = 0
	clear(t.index[:])
	for i := range t.entries {
		if e := &t.entries[i]; e.Weight > median {
			e.Weight -= median
			t.entries[t.used] = *e
			t.indexNext()
		}
	}
}

// absorb adds the counts of other, whose whole time lies in one of t's cells.
func (t *table) absorb(other *table, cell int64) {
	t.missed += other.missed
	for i := range other.used {
		from := &other.entries[i]
		to := t.at(&from.key, from.hash)
		to.add(from.Counts)
		to.peaks[cell] = max(to.peaks[cell], slices.Max(from.peaks[:]))
	}
}

func (t *table) reset() {
	t.missed = 0
	t.used = 0
	clear(t.index[:])
}
