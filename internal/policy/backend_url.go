package policy

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"
	"golang.org/x/net/idna"

	"github.com/authd-proxy/authd/internal/schema"
)

// URL is a server's address, which may carry a password.
type URL string

// Location is a server's URL, taken apart.
type Location struct {
	// Scheme is http, https, h2c, tcp or unix.
	Scheme string
	// Address is a host and port, a socket's path, or "srv+" and a name.
	Address string
	// Host is for the Host header, and Hostname is that without its port.
	Host, Hostname string
	Port           string
	// SRV says that Hostname has SRV records, which lead to the servers.
	SRV bool
	// Path is escaped, and Query is raw.
	Path, Query string
	User        *url.Userinfo
}

const maxURLSize = 16 << 10

var defaultPorts = map[string]string{"http": "80", "h2c": "80", "https": "443", "tcp": ""}

// Redacted implements schema.Sensitive.
func (u URL) Redacted() string {
	parsed, err := url.Parse(string(u))
	switch {
	case err != nil:
		return schema.Keep
	case parsed.User == nil:
		return string(u)
	}
	if _, hasPassword := parsed.User.Password(); hasPassword {
		parsed.User = url.UserPassword(parsed.User.Username(), schema.Keep)
	} else {
		// With no password, the user name is the token.
		parsed.User = url.User(schema.Keep)
	}
	return parsed.String()
}

// Location returns the parts of a valid URL.
func (u URL) Location() Location {
	location, _ := u.locate()
	return location
}

func (u URL) validate() error {
	_, err := u.locate()
	return err
}

// locate never quotes the URL in an error: one that is misspelled cannot be redacted.
func (u URL) locate() (Location, error) {
	parsed, err := url.Parse(string(u))
	switch {
	case len(u) > maxURLSize:
		return Location{}, fmt.Errorf("a URL cannot be longer than %d bytes", maxURLSize)
	case err != nil:
		return Location{}, errors.New(`the value is not a URL; write it as in "http://10.0.1.1:9000"`)
	case strings.Contains(string(u), "#"):
		return Location{}, errors.New(`what follows a "#" would never be sent; write the character as "%23"`)
	}
	l := Location{Scheme: parsed.Scheme, Path: parsed.EscapedPath(), Query: strings.ReplaceAll(parsed.RawQuery, " ", "%20"), User: parsed.User}
	if l.Scheme == "unix" {
		err = l.setSocket(parsed)
	} else {
		err = l.setHost(parsed)
	}
	return l, err
}

func (l *Location) setSocket(parsed *url.URL) error {
	socket, base, _ := strings.Cut(l.Path, ":")
	l.Address, _ = url.PathUnescape(socket) // EscapedPath is always well formed
	l.Host = "localhost"
	l.Hostname = "localhost"
	l.Path = base
	if parsed.Host != "" || len(socket) < 2 || (base != "" && base[0] != '/') {
		return errors.New(`write a socket as in "unix:///run/app.sock" or, with a base path, "unix:///run/app.sock:/base"`)
	}
	return validateText(l.Address, maxNameSize)
}

func (l *Location) setHost(parsed *url.URL) error {
	defaultPort, known := defaultPorts[l.Scheme]
	l.Hostname, l.SRV = strings.CutPrefix(parsed.Hostname(), "srv+")
	if !known || l.Hostname == "" {
		return errors.New(`a URL must start with "http://" or "https://" and a host (or with "h2c://", "tcp://" or "unix://")`)
	}
	var hostErr, nameErr error
	l.Host, hostErr = httpguts.PunycodeHostPort(strings.TrimPrefix(parsed.Host, "srv+"))
	l.Hostname, nameErr = idna.ToASCII(l.Hostname)
	if hostErr != nil || nameErr != nil || !httpguts.ValidHostHeader(l.Host) {
		return errors.New("the URL's host is not a valid name or address")
	}
	l.Port = cmp.Or(parsed.Port(), defaultPort)
	if port, err := strconv.ParseUint(l.Port, 10, 16); (err != nil || port == 0) && (!l.SRV || l.Port != "") {
		return errors.New("the URL needs a port from 1 to 65535")
	}
	l.Address = net.JoinHostPort(l.Hostname, l.Port)
	if l.SRV {
		l.Address = "srv+" + l.Host
	}
	return nil
}
