package listen

import (
	"crypto/tls"

	"github.com/authd-proxy/authd/internal/pace"
)

// handshakePacing is a connection's place in package pace. Only the goroutine that does the
// handshake changes it, and it is zero again before any other goroutine has the connection.
type handshakePacing struct {
	// active is set during the handshake.
	active bool
	// awaitsHello is set until the client's first bytes have been read.
	awaitsHello bool
	// computing is set from the end of a read until the next read or write.
	computing bool
}

func (h *handshakePacing) stopComputing() {
	if h.computing {
		h.computing = false
		pace.EndComputation()
	}
}

// pacedHandshake does the handshake of secured, which reads from c.
func (c *conn) pacedHandshake(secured *tls.Conn) error {
	c.pacing = handshakePacing{active: true, awaitsHello: true}
	defer func() {
		c.pacing.stopComputing()
		c.pacing = handshakePacing{}
	}()
	return secured.Handshake()
}

// Read makes a TLS handshake wait for its turn once the client's first bytes have
// come. If it waited any earlier, many hellos could arrive together afterwards.
func (c *conn) Read(p []byte) (int, error) {
	if !c.pacing.active {
		return c.Conn.Read(p)
	}
	c.pacing.stopComputing()
	n, err := c.Conn.Read(p)
	if n == 0 {
		return n, err
	}
	if c.pacing.awaitsHello {
		c.pacing.awaitsHello = false
		pace.Wait(pace.Handshake)
	}
	c.pacing.computing = true
	pace.BeginComputation()
	return n, err
}

// Write ends a handshake's computation first, since a client can make a write wait.
func (c *conn) Write(p []byte) (int, error) {
	c.pacing.stopComputing()
	return c.Conn.Write(p)
}
