package wire

import (
	"encoding/binary"
	"errors"
	"math"

	"github.com/authd-proxy/authd/quota"
)

// ErrDamaged means that bytes are not what an encoder of this package wrote.
var ErrDamaged = errors.New("the quota data is truncated or damaged")

// AppendKey appends key without its trailing zeros.
func AppendKey(b []byte, key *quota.Key) []byte {
	n := len(key)
	for n >= 8 && binary.LittleEndian.Uint64(key[n-8:]) == 0 {
		n -= 8
	}
	for n > 0 && key[n-1] == 0 {
		n--
	}
	return append(append(b, byte(n)), key[:n]...)
}

// AppendString appends s after its length.
func AppendString(b []byte, s string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(s))), s...)
}

// AppendFloat appends f exactly.
func AppendFloat(b []byte, f float64) []byte {
	return binary.LittleEndian.AppendUint64(b, math.Float64bits(f))
}

// Reader takes values off the front of Rest. After a fault it yields zeros, and Err is set.
type Reader struct {
	Rest []byte
	Err  error
}

// Fail marks the input as damaged.
func (r *Reader) Fail() {
	r.Rest = nil
	r.Err = ErrDamaged
}

func (r *Reader) take(n int) []byte {
	if n > len(r.Rest) {
		r.Fail()
		return nil
	}
	taken := r.Rest[:n]
	r.Rest = r.Rest[n:]
	return taken
}

// Byte reads one byte.
func (r *Reader) Byte() byte {
	if b := r.take(1); b != nil {
		return b[0]
	}
	return 0
}

// Uint reads what binary.AppendUvarint wrote.
func (r *Reader) Uint() uint64 {
	value, n := binary.Uvarint(r.Rest)
	if n <= 0 {
		r.Fail()
		return 0
	}
	r.Rest = r.Rest[n:]
	return value
}

// Int reads what binary.AppendVarint wrote.
func (r *Reader) Int() int64 {
	zigzag := r.Uint()
	return int64(zigzag>>1) ^ -int64(zigzag&1)
}

// Count reads the number of things that follow, each of at least size bytes.
func (r *Reader) Count(size int) int {
	n := r.Uint()
	if n > uint64(len(r.Rest)/size) {
		r.Fail()
		return 0
	}
	return int(n)
}

// Float reads a number that must be finite and not negative.
func (r *Reader) Float() float64 {
	if f := math.Float64frombits(r.Fixed()); f >= 0 && f <= math.MaxFloat64 {
		return f
	}
	r.Fail()
	return 0
}

// Text reads what AppendString wrote.
func (r *Reader) Text() string { return string(r.take(r.Count(1))) }

// Key reads what AppendKey wrote.
func (r *Reader) Key() (key quota.Key) {
	n := int(r.Byte())
	if n > len(key) {
		r.Fail()
	}
	copy(key[:], r.take(n))
	return key
}

// Fixed reads eight bytes, the lowest first.
func (r *Reader) Fixed() uint64 {
	if b := r.take(8); b != nil {
		return binary.LittleEndian.Uint64(b)
	}
	return 0
}
