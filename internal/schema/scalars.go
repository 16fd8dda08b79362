package schema

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"reflect"
	"strings"
	"time"
)

// Network is a CIDR block or a single address.
type Network struct{ netip.Prefix }

// Parse implements Parser.
func (n *Network) Parse(text string) error {
	text = strings.TrimSpace(text)
	prefix, err := netip.ParsePrefix(text)
	if addr, addrErr := netip.ParseAddr(text); addrErr == nil {
		prefix = netip.PrefixFrom(addr, addr.BitLen())
		err = nil
	}
	if err != nil {
		return fmt.Errorf("%.80q is not an IP address or a CIDR block", text)
	}
	// Client addresses are compared in their IPv4 form.
	const mappedBits = 96
	if prefix.Addr().Is4In6() && prefix.Bits() >= mappedBits {
		prefix = netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-mappedBits)
	}
	n.Prefix = prefix.Masked()
	return nil
}

// Format implements Formatter.
func (n Network) Format(Style) Value {
	if n.IsSingleIP() {
		return String(n.Addr().String())
	}
	return String(n.String())
}

// Networks is a list of addresses and blocks.
type Networks []Network

// Contains reports whether any of the networks holds addr.
func (ns Networks) Contains(addr netip.Addr) bool {
	addr = addr.Unmap().WithZone("")
	for _, n := range ns {
		if n.Contains(addr) {
			return true
		}
	}
	return false
}

// Time is an instant, written as in RFC 3339.
type Time struct{ time.Time }

// Parse implements Parser.
func (t *Time) Parse(text string) error {
	text = strings.TrimSpace(text)
	if text == "" {
		*t = Time{}
		return nil
	}
	parsed, err := time.Parse(time.RFC3339, text)
	if err != nil {
		return fmt.Errorf(`%.80q is not a time; write it as in "2030-12-31T23:59:59Z"`, text)
	}
	t.Time = parsed.UTC()
	return nil
}

// Format implements Formatter.
func (t Time) Format(Style) Value {
	if t.IsZero() {
		return String("")
	}
	return String(t.UTC().Format(time.RFC3339Nano))
}

// Path names a file. In a config file, a relative one starts from that file's directory.
type Path string

// Anchor makes the relative paths in v, a value for the type t, start from dir.
// A URL and the names of the standard streams stay as they are.
func Anchor(v Value, t reflect.Type, dir string) Value {
	for t.Kind() == reflect.Pointer || t.Kind() == reflect.Slice {
		t = t.Elem()
	}
	if t != reflect.TypeFor[Path]() {
		return v
	}
	for i, item := range v.Items {
		v.Items[i] = Anchor(item, t, dir)
	}
	special := v.Text == "" || v.Text == "stdout" || v.Text == "stderr" || strings.Contains(v.Text, "://")
	if !special && !filepath.IsAbs(v.Text) {
		v.Text = filepath.Join(dir, v.Text)
	}
	return v
}
