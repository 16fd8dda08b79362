package listen

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/pace"
	"github.com/authd-proxy/authd/internal/settings"
)

const (
	// maxHelloSize bounds what is read and kept in the search for a server name.
	maxHelloSize = 64 << 10
	// handshakeRecord is the first byte that a TLS client sends.
	handshakeRecord = 22
)

// serveTCP passes a connection of a TCP listener to Config.Stream, and closes it afterwards.
func (c *conn) serveTCP(stream net.Conn, state *tls.ConnectionState, l *settings.Listener) {
	defer func() { _ = stream.Close() }()
	var name string
	switch {
	case len(l.SNIBackends) == 0:
	case state != nil:
		name = state.ServerName
	default:
		var peeked []byte
		var err error
		_ = c.SetReadDeadline(time.Now().Add(c.server.fixed.headerTimeout))
		name, peeked, err = peekServerName(stream)
		if err != nil {
			c.server.logger.Debug("a connection ended before its first byte", "peer", c.remote.String(), "error", err)
			return
		}
		_ = c.SetReadDeadline(time.Time{})
		stream = &peekedConn{Conn: stream, peeked: peeked}
	}
	name = strings.ToLower(name)
	if name != "" && !settings.IsServerName(name) {
		name = ""
	}
	c.used.Store(true)
	pace.Wait(pace.Request)
	c.server.set.config.Stream(c.server.set.requests, stream, state, name, l)
}

var errPeeking = errors.New("the handshake is only being read")

// peekServerName reads a TLS ClientHello, and returns its server name and all that it has read. It writes nothing.
// The name is empty if the client sends something else, or too little before the deadline. An error means that
// the connection ended before its first byte.
func peekServerName(client net.Conn) (name string, peeked []byte, err error) {
	first := make([]byte, 1)
	_, err = io.ReadFull(client, first)
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		// In some protocols the server speaks first.
		return "", nil, nil
	case err != nil:
		return "", nil, err
	case first[0] != handshakeRecord:
		return "", first, nil
	}
	read := bytes.NewBuffer([]byte{handshakeRecord})
	hello := io.MultiReader(bytes.NewReader(first), io.TeeReader(io.LimitReader(client, maxHelloSize), read))
	config := &tls.Config{GetConfigForClient: func(info *tls.ClientHelloInfo) (*tls.Config, error) {
		name = info.ServerName
		return nil, errPeeking
	}}
	_ = tls.Server(readOnlyConn{Conn: client, reader: hello}, config).Handshake() // it always fails
	return name, read.Bytes(), nil
}

// readOnlyConn keeps the alerts of crypto/tls from the client.
type readOnlyConn struct {
	net.Conn
	reader io.Reader
}

func (c readOnlyConn) Read(p []byte) (int, error) { return c.reader.Read(p) }
func (readOnlyConn) Write([]byte) (int, error)    { return 0, errPeeking }

// peekedConn gives back the bytes that peekServerName has read, and then the rest.
type peekedConn struct {
	net.Conn
	peeked []byte
}

func (c *peekedConn) Read(p []byte) (int, error) {
	if len(c.peeked) == 0 {
		c.peeked = nil
		return c.Conn.Read(p)
	}
	n := copy(p, c.peeked)
	c.peeked = c.peeked[n:]
	return n, nil
}

func (c *peekedConn) CloseWrite() error { return closeWrite(c.Conn) }
