package upstream

import (
	"cmp"
	"net"
	"net/url"
	"strings"
)

// IsOwnAddress reports whether u's host names the server that answered: by its URL, by its address, or by the
// Host that it was sent. Call it between a successful Do and Close.
func (x *Exchange) IsOwnAddress(u *url.URL) bool {
	d := x.attempt.destination
	port := cmp.Or(u.Port(), "80")
	if u.Port() == "" && u.Scheme == "https" {
		port = "443"
	}
	address := net.JoinHostPort(u.Hostname(), port)
	return strings.EqualFold(u.Host, d.host) || strings.EqualFold(u.Host, x.host()) || strings.EqualFold(address, d.endpoint.address)
}

// BasePath returns the escaped path in the URL of the server that answered, with no slash at its end.
func (x *Exchange) BasePath() string { return strings.TrimSuffix(x.attempt.destination.base, "/") }
