package route

import (
	"net/netip"
	"strconv"
	"strings"
)

// IsValidHost reports whether host is a name or an IP address, with an optional port. Anything else
// could end the host early, or name another one, for whoever builds a URL from it.
func IsValidHost(host string) bool {
	name := host
	if colon := strings.LastIndexByte(host, ':'); colon > strings.LastIndexByte(host, ']') {
		name = host[:colon]
		if !isValidPort(host[colon+1:]) {
			return false
		}
	}
	if literal, bracketed := strings.CutPrefix(name, "["); bracketed {
		literal, closed := strings.CutSuffix(literal, "]")
		address, err := netip.ParseAddr(literal)
		return closed && err == nil && address.Is6() && address.Zone() == ""
	}
	return isValidName(name)
}

// isValidPort refuses leading zeros, with which "a:08080" would avoid a route for "a:8080". A URL may have an empty port.
func isValidPort(port string) bool {
	if port == "" || port == "0" {
		return true
	}
	_, err := strconv.ParseUint(port, 10, 16)
	return err == nil && port[0] != '0'
}

// isValidName accepts one final dot, and no other empty label.
func isValidName(name string) bool {
	for i := range len(name) {
		switch c := name[i]; {
		case 'a' <= c && c <= 'z', 'A' <= c && c <= 'Z', '0' <= c && c <= '9', c == '-', c == '_', c == '~':
		case c != '.' || i == 0 || name[i-1] == '.':
			return false
		}
	}
	return name != ""
}
