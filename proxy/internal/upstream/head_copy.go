package upstream

import (
	"bufio"
	"bytes"
	"net"
	"net/http"
	"net/textproto"
	"strings"
	"sync"

	"github.com/authd-proxy/authd/proxy/internal/httpheader"
)

// headCopy keeps the head of a final response as net/http reads it. net/http deletes a
// Connection field that holds "close", and with it the names of the other hop-by-hop fields.
type headCopy struct {
	// mu guards all fields, since net/http reads the connection on a goroutine of its own.
	mu sync.Mutex
	// copying is true from start until the final response's head has ended.
	copying bool
	head    []byte
	// line is where the last line of head starts.
	line int
	// ambiguous says that a final head has allowed two readings of where its body ends. It is never cleared.
	ambiguous bool
}

// start must be called before the first byte of a response is read.
func (h *headCopy) start() {
	h.mu.Lock()
	defer h.mu.Unlock()
	if cap(h.head) > responseBufferSize {
		h.head = nil
	}
	h.copying = true
	h.head = h.head[:0]
	h.line = 0
}

// add copies data until the final head has ended, and discards the heads of 1xx responses. It has no
// size limit of its own: the response's reader stops at maxResponseHead.
func (h *headCopy) add(data []byte) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for h.copying && len(data) > 0 {
		end := bytes.IndexByte(data, '\n') + 1
		if end == 0 {
			h.head = append(h.head, data...)
			return
		}
		h.head = append(h.head, data[:end]...)
		data = data[end:]
		if line := h.head[h.line:]; string(line) == "\r\n" || string(line) == "\n" {
			h.copying = isInterim(h.head)
			if h.copying {
				h.head = h.head[:0]
			} else if hasAmbiguousFraming(h.head) {
				h.ambiguous = true
			}
		}
		h.line = len(h.head)
	}
}

func hasAmbiguousFraming(head []byte) bool {
	var scanner httpheader.FramingScanner
	scanner.Scan(head)
	return scanner.IsAmbiguous(!bytes.HasPrefix(head, []byte("HTTP/1.1")))
}

// isAmbiguous reports whether the connection must not be reused, because the server may
// disagree about where a response ended.
func (h *headCopy) isAmbiguous() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.ambiguous
}

func isInterim(head []byte) bool {
	_, status, _ := bytes.Cut(head, []byte(" "))
	status = bytes.TrimLeft(status, " ")
	return bytes.HasPrefix(status, []byte("1")) && !bytes.HasPrefix(status, []byte("101"))
}

// dropHopByHop removes from a response that closes its connection the fields that its Connection named.
func (h *headCopy) dropHopByHop(response *http.Response) {
	if !response.Close {
		return // net/http has kept the field, and the connection may have gone to another request
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	_, lines, _ := bytes.Cut(h.head, []byte("\n"))
	fields, _ := textproto.NewReader(bufio.NewReaderSize(bytes.NewReader(lines), len(lines))).ReadMIMEHeader() // net/http has accepted them
	for name := range strings.SplitSeq(strings.Join(fields["Connection"], ","), ",") {
		name = textproto.TrimString(name)
		if !strings.EqualFold(name, "close") {
			response.Header.Del(name)
		}
	}
}

// copyingConn copies response heads as net/http reads them. It wraps any TLS, so that it sees plain text.
type copyingConn struct {
	net.Conn
	headCopy
}

func (c *copyingConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.add(p[:n])
	return n, err
}

// closeIfAmbiguous closes the socket under any TLS, so that it cannot block.
func (c *copyingConn) closeIfAmbiguous() {
	if c.isAmbiguous() {
		_ = meterOf(c.Conn).Close()
	}
}

func (c *copyingConn) CloseWrite() error { return (&tunnel{ReadWriteCloser: c.Conn}).CloseWrite() }
