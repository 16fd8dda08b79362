package condition

import (
	"errors"
	"fmt"
	"iter"
	"net/netip"
	"slices"
	"strings"
	"sync"

	"github.com/authd-proxy/authd/internal/schema"
)

// TableName names a list or a map.
type TableName struct {
	Name  string
	IsMap bool
}

// Tables are the lists and maps of one version of the policy.
type Tables map[TableName]*Table

// Matching is how a table's keys are compared with a value. The empty one is Exact.
type Matching string

// The ways of matching.
const (
	Exact  Matching = "exact"
	IP     Matching = "ip"
	Prefix Matching = "prefix"
	Domain Matching = "domain"
)

// Choices implements schema.Enum.
func (Matching) Choices() []string {
	return []string{string(Exact), string(IP), string(Prefix), string(Domain)}
}

// Settle validates a table's key and returns its canonical form.
func (m Matching) Settle(key string) (string, error) {
	switch m {
	case IP:
		var network schema.Network
		err := network.Parse(key)
		return network.Format(schema.ForFile).Text, err
	case Domain:
		if strings.ContainsAny(key, "*/: ") {
			return "", fmt.Errorf(`%.80q is not a domain; "example.com" also covers every name below it`, key)
		}
		key = strings.Trim(strings.ToLower(key), ".")
	default:
		if _, err := netip.ParsePrefix(key); err == nil {
			return "", fmt.Errorf(`%q would be compared as text; set match = "ip"`, key)
		}
	}
	if key == "" {
		return "", errors.New("an entry cannot be empty")
	}
	return key, nil
}

// Table finds the most specific key that covers a value. A lookup costs one map access for each distinct key
// length, whatever the number of keys.
type Table struct {
	matching Matching
	texts    map[string]string
	networks map[netip.Prefix]string
	// lengths are those of the keys, longest first: bits for networks, else bytes.
	lengths []int
	// folded returns withFoldedKeys, which it calls once.
	folded func() *Table
}

// NewTable indexes size entries, whose keys must come from Matching.Settle.
func NewTable(matching Matching, size int, entries iter.Seq2[string, string]) *Table {
	t := &Table{matching: matching}
	t.folded = sync.OnceValue(t.withFoldedKeys)
	if matching == IP {
		t.networks = make(map[netip.Prefix]string, size)
	} else {
		t.texts = make(map[string]string, size)
	}
	for key, value := range entries {
		length := len(key)
		if matching == IP {
			network := parseNetwork(key)
			t.networks[network] = value
			length = network.Bits()
		} else {
			t.texts[key] = value
		}
		if at, found := slices.BinarySearch(t.lengths, length); !found {
			t.lengths = slices.Insert(t.lengths, at, length)
		}
	}
	slices.Reverse(t.lengths)
	return t
}

func parseNetwork(canonical string) netip.Prefix {
	if strings.Contains(canonical, "/") {
		network, _ := netip.ParsePrefix(canonical)
		return network
	}
	address := parseAddress(canonical)
	return netip.PrefixFrom(address, address.BitLen())
}

// Find returns what the table holds for text.
func (t *Table) Find(text string) (value string, found bool) {
	switch t.matching {
	case IP:
		address := parseAddress(text)
		return t.longest(address.BitLen(), func(bits int) (string, bool) {
			network, _ := address.Prefix(bits)
			value, found := t.networks[network]
			return value, found
		})
	case Prefix:
		return t.longest(len(text), func(length int) (string, bool) {
			value, found := t.texts[text[:length]]
			return value, found
		})
	case Domain:
		name := strings.TrimSuffix(strings.ToLower(text), ".")
		return t.longest(len(name), func(length int) (string, bool) {
			start := len(name) - length
			value, found := t.texts[name[start:]]
			return value, found && (start == 0 || name[start-1] == '.')
		})
	}
	value, found = t.texts[text]
	return value, found
}

// longest calls probe with each key length up to maxLength, longest first, and returns the first match.
func (t *Table) longest(maxLength int, probe func(length int) (string, bool)) (string, bool) {
	for _, length := range t.lengths {
		if length > maxLength {
			continue
		}
		if value, found := probe(length); found {
			return value, true
		}
	}
	return "", false
}
