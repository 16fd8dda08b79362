package quota

import (
	"crypto/sha256"
	"encoding/hex"
	"net/netip"
	"strings"
)

// Key names one client of a quota. It has a fixed size and no pointers, so a
// long header value costs no more than a short one, and millions of keys cost
// the garbage collector nothing. The zero Key is the one that everyone shares.
//
// Byte 0 is the kind and byte 1 a length; the rest is the value.
type Key [32]byte

const (
	keyShared byte = iota
	keyAddress
	keyText
	// keyDigest holds the start of a long text, to show, and a hash of all of it.
	keyDigest
)

const (
	maxKeyText = len(Key{}) - 2
	digestSize = 16
	digestMark = "~"
	sharedName = "*"
)

func addressKey(addr netip.Addr, ipv6Prefix int) Key {
	addr = addr.Unmap().WithZone("")
	bits := addr.BitLen()
	if addr.Is6() {
		bits = ipv6Prefix
		addr = netip.PrefixFrom(addr, bits).Masked().Addr()
	}
	key := Key{keyAddress, byte(bits)}
	*(*[16]byte)(key[2:]) = addr.As16()
	return key
}

func textKey[T string | []byte](text T, secret bool) Key {
	if len(text) <= maxKeyText && !secret {
		key := Key{keyText, byte(len(text))}
		copy(key[2:], text)
		return key
	}
	// The copy to the stack keeps the hash of a usual value off the heap.
	var scratch [256]byte
	sum := sha256.Sum256(append(scratch[:0], text...))
	if secret {
		text = text[:0]
	}
	return digestKey(text, sum[:digestSize])
}

func digestKey[T string | []byte](start T, digest []byte) Key {
	key := Key{keyDigest}
	copy(key[2:], digest)
	for ; int(key[1]) < min(len(start), maxKeyText-digestSize); key[1]++ {
		// Only plain ASCII is shown, so that String survives JSON and can be parsed back.
		c := start[key[1]]
		if c < ' ' || c > '~' {
			break
		}
		key[2+digestSize+int(key[1])] = c
	}
	return key
}

func (k Key) isText() bool { return k[0] == keyText || k[0] == keyDigest }

// String returns the key as an operator would write it: an address, an IPv6
// prefix, a name or value, or "*" for a bucket that everyone shares. A long or
// secret value reads as its start, "~" and its hash.
func (k Key) String() string {
	var scratch [64]byte
	return string(k.appendTo(scratch[:0]))
}

func (k Key) appendTo(text []byte) []byte {
	switch k[0] {
	case keyAddress:
		addr := netip.AddrFrom16([16]byte(k[2:18])).Unmap()
		if addr.Is4() || int(k[1]) >= addr.BitLen() {
			return addr.AppendTo(text)
		}
		return netip.PrefixFrom(addr, int(k[1])).AppendTo(text)
	case keyText:
		return append(text, k[2:2+min(int(k[1]), maxKeyText)]...)
	case keyDigest:
		start := k[2+digestSize:]
		text = append(text, start[:min(int(k[1]), len(start))]...)
		return hex.AppendEncode(append(text, digestMark...), k[2:2+digestSize])
	default:
		return append(text, sharedName...)
	}
}

// ParseKey returns every key of this quota that text can mean. There may be
// several, since a header value can look like an address.
func (d *Definition) ParseKey(text string) []Key {
	keys := []Key{textKey(text, d.SecretKeys)}
	if text == sharedName {
		keys = append(keys, Key{})
	}
	if addr, err := netip.ParseAddr(text); err == nil {
		keys = append(keys, addressKey(addr, d.IPv6Prefix))
	} else if prefix, err := netip.ParsePrefix(text); err == nil {
		keys = append(keys, addressKey(prefix.Addr(), d.IPv6Prefix))
	}
	if at := strings.LastIndex(text, digestMark); at >= 0 {
		if digest, err := hex.DecodeString(text[at+1:]); err == nil && len(digest) == digestSize {
			keys = append(keys, digestKey(text[:at], digest))
		}
	}
	return keys
}
