package listen

import "github.com/authd-proxy/authd/internal/pace"

// Read makes a TLS handshake wait for its turn once the client's first bytes have
// come. If it waited any earlier, many hellos could arrive together afterwards.
func (c *conn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n > 0 && c.awaitsHello {
		c.awaitsHello = false
		pace.Wait(pace.Handshake)
	}
	return n, err
}
