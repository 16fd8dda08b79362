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
	"time"
)

// chain is the position of the last entry that one device on one node has written.
type chain struct {
	// stream is a random id, which distinguishes this chain from those of other devices and nodes.
	stream string
	// seq is the number of the last entry. The first entry is number 1.
	seq uint64
	// mac is the MAC of the last entry, which the next one repeats as "prev".
	mac string
}

func newChain() chain { return chain{stream: strings.ToLower(rand.Text()[:16])} }

// chainFields are the fields of a line that place it in a chain.
type chainFields struct {
	ID      string `json:"id"`
	Seq     uint64 `json:"seq"`
	Prev    string `json:"prev"`
	MAC     string `json:"mac"`
	NextID  string `json:"next_id"`
	Dropped uint64 `json:"dropped"`
	Type    string `json:"type"`
	Node    string `json:"node"`
	Error   string `json:"error"`
}

func parseChainFields(line []byte) (l chainFields, ok bool) {
	return l, json.Unmarshal(line, &l) == nil && l.MAC != ""
}

func (c chain) id() string { return c.stream + "-" + strconv.FormatUint(c.seq, 10) }

// entryStart is how every line begins.
const entryStart = `{"time":`

// chainFieldsAtEnd parses only the fields that chain.append added, which is quicker than parseChainFields.
func chainFieldsAtEnd(line []byte) (chainFields, bool) {
	start := bytes.LastIndex(line, []byte(`,"id":"`))
	if start < 0 {
		return chainFields{}, false
	}
	return parseChainFields(append([]byte("{"), line[start+1:]...))
}

// positionOf returns a line's place in its chain, or false if the line is not a whole entry.
func positionOf(line []byte) (chain, bool) {
	l, ok := chainFieldsAtEnd(line)
	stream, seq := splitID(l.ID)
	return chain{stream, seq, l.MAC}, ok && seq == l.Seq && bytes.HasPrefix(line, []byte(entryStart)) && json.Valid(line)
}

func idOf(line []byte) string {
	l, _ := chainFieldsAtEnd(line) // only whole entries are shipped
	return l.ID
}

// timeOf returns an entry's time, or the present time if that is damaged.
func timeOf(line []byte) time.Time {
	text, _, _ := bytes.Cut(bytes.TrimPrefix(line, []byte(entryStart+`"`)), []byte(`"`))
	at, err := time.Parse(time.RFC3339Nano, string(text))
	if err != nil {
		return time.Now().UTC()
	}
	return at
}

func splitID(id string) (stream string, seq uint64) {
	stream, number, _ := strings.Cut(id, "-")
	seq, _ = strconv.ParseUint(number, 10, 64) // a malformed id gives 0, which no entry has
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

// appendMAC closes the unfinished JSON object at lines[start:] with a "mac" field, which holds the HMAC of all
// the object's bytes before that field.
func appendMAC(lines []byte, start int, key []byte) (_ []byte, mac string) {
	mac = hex.EncodeToString(hmacSHA256(key, lines[start:]))
	return append(lines, macField+mac+"\"}\n"...), mac
}

// hasValidMAC reports whether line, given without its newline, was signed with key.
func hasValidMAC(line, key []byte) bool {
	covered := len(line) - len(macField) - 2*sha256.Size - len(`"}`)
	if covered < 0 {
		return false
	}
	signed, _ := appendMAC(bytes.Clone(line[:covered]), 0, key)
	return hmac.Equal(signed[:len(signed)-1], line)
}
