package proxy

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/authd-proxy/authd/internal/schema"
)

// rightmostUntrusted returns the last address in a list of hops that is not a trusted proxy. The
// entries to its left came from the client, and may be forged. If the list ends or has an invalid
// entry first, the result is the leftmost trusted proxy that was reached. invalid is that entry.
func rightmostUntrusted(lines []string, trusted schema.Networks, nearest netip.Addr) (client netip.Addr, invalid string) {
	for _, line := range slices.Backward(lines) {
		for line != "" {
			var entry string
			line, entry = cutLast(line, ',')
			if entry == "" {
				// The proxy had no address to state. What lies further left is the client's own text.
				return nearest, ","
			}
			hop, ok := parseHop(entry)
			if !ok {
				return nearest, entry
			}
			if !trusted.Contains(hop) {
				return hop, ""
			}
			nearest = hop
		}
	}
	return nearest, ""
}

// cutLast cuts off the last item of a list, and trims it. A separator inside quotes does not count.
// It reads from the right, so that a client's stray quote cannot hide what a proxy has appended.
func cutLast(list string, separator byte) (rest, item string) {
	quoted := false
	for i := len(list) - 1; i >= 0; i-- {
		switch {
		case list[i] == '"' && (!quoted || i == 0 || list[i-1] != '\\'):
			quoted = !quoted
		case list[i] == separator && !quoted:
			return list[:i], strings.TrimSpace(list[i+1:])
		}
	}
	return "", strings.TrimSpace(list)
}

// parseHop reads an address as load balancers write it: bare, quoted, in brackets, with a port, or as
// an element of Forwarded (RFC 7239).
func parseHop(text string) (netip.Addr, bool) {
	if strings.Contains(text, "=") {
		text = forParameter(text)
	}
	text = strings.Trim(text, `"`)
	if bracketed, found := strings.CutPrefix(text, "["); found {
		text, _, _ = strings.Cut(bracketed, "]")
	} else if strings.Count(text, ":") == 1 {
		text, _, _ = strings.Cut(text, ":")
	}
	addr, err := netip.ParseAddr(text)
	if colon := strings.LastIndexByte(text, ':'); err != nil && colon >= 0 {
		// CloudFront and Azure put a port after an IPv6 address with no brackets.
		if _, portErr := strconv.ParseUint(text[colon+1:], 10, 16); portErr == nil {
			addr, err = netip.ParseAddr(text[:colon])
		}
	}
	return addr.Unmap().WithZone(""), err == nil
}

// forParameter returns the value of "for" in an element of Forwarded. It is empty unless there is
// exactly one, since a second may have been slipped in through the Host that the element repeats.
func forParameter(element string) (value string) {
	count := 0
	for element != "" {
		var parameter string
		element, parameter = cutLast(element, ';')
		if name, text, _ := strings.Cut(parameter, "="); strings.EqualFold(name, "for") {
			value = text
			count++
		}
	}
	if count != 1 {
		return ""
	}
	return value
}
