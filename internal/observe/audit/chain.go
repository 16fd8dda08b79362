package audit

import (
	"bytes"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
)

// chain is the end of one device's sequence of entries on one node.
type chain struct {
	// stream tells this sequence from all others.
	stream string
	seq    uint64
	mac    string
}

func newChain() chain { return chain{stream: strings.ToLower(rand.Text()[:16])} }

// chainFields is the part of a line that ties it into a chain.
type chainFields struct {
	ID      string `json:"id"`
	Seq     uint64 `json:"seq"`
	Prev    string `json:"prev"`
	MAC     string `json:"mac"`
	NextID  string `json:"next_id"`
	Dropped uint64 `json:"dropped"`
}

func parseChainFields(line []byte) (l chainFields, ok bool) {
	return l, json.Unmarshal(line, &l) == nil && l.MAC != ""
}

func splitID(id string) (stream string, seq uint64) {
	stream, number, _ := strings.Cut(id, "-")
	seq, _ = strconv.ParseUint(number, 10, 64) // zero is no entry's number
	return stream, seq
}

// append adds body, a JSON object, to lines as the chain's next entry.
func (c *chain) append(lines, body, key []byte) []byte {
	c.seq++
	start := len(lines)
	lines = append(lines, body[:len(body)-1]...)
	lines = fmt.Appendf(lines, `,"id":"%s-%d","seq":%[2]d,"prev":"%s"`, c.stream, c.seq, c.mac)
	lines, c.mac = appendMAC(lines, start, key)
	return lines
}

const macField = `,"mac":"`

// appendMAC ends the open object at lines[start:] with the HMAC of all its bytes so far.
func appendMAC(lines []byte, start int, key []byte) (_ []byte, mac string) {
	mac = hex.EncodeToString(hmacSHA256(key, lines[start:]))
	return append(lines, macField+mac+"\"}\n"...), mac
}

// hasValidMAC takes a line without its line end.
func hasValidMAC(line, key []byte) bool {
	covered := len(line) - len(macField) - 2*sha256.Size - len(`"}`)
	if covered < 0 {
		return false
	}
	sealed, _ := appendMAC(bytes.Clone(line[:covered]), 0, key)
	return hmac.Equal(sealed[:len(sealed)-1], line)
}
