package bucket

import (
	"encoding/binary"
	"math/bits"

	"github.com/authd-proxy/authd/quota"
)

// Ref names one key of one quota.
type Ref struct {
	Quota uint64
	Key   quota.Key
}

// Overflow returns the key that a quota's new clients share when memory is full. No client has it.
func Overflow() quota.Key { return quota.Key{0xff} }

// Hash mixes key with a secret seed. Unlike hash/maphash it takes its seed
// from the caller, which lets a simulation repeat.
func Hash(seed uint64, key *quota.Key) uint64 {
	const odd1, odd2 = 0x9e3779b97f4a7c15, 0xd6e8feb86659fd93
	word := func(i int) uint64 { return binary.LittleEndian.Uint64(key[8*i:]) }
	other := fold(seed^odd1, odd2)
	h := fold(word(0)^seed^odd2, word(1)^other)
	h = fold(word(2)^other^odd1, word(3)^h^seed)
	return fold(h^odd2, odd1)
}

func fold(a, b uint64) uint64 {
	high, low := bits.Mul64(a, b)
	return high ^ low
}
