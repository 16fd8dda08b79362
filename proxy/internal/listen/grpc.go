package listen

import (
	"bytes"
	"errors"
	"io"
	"net"
	"strings"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/authd-proxy/authd/internal/decide"
)

// A decision listener serves gRPC and plain HTTP on one port. gRPC's own HTTP/2 server takes much less CPU
// for a call than net/http's does, so it gets each connection whose first request is for one of its services.

// maxOpeningSize bounds what is read of an HTTP/2 connection before its server is chosen.
const maxOpeningSize = 4 << 20

// mayBeGRPC reports whether the connection is new, and from a peer that may call the listener's gRPC services.
func (c *conn) mayBeGRPC() bool {
	return c.server.grpc != nil && c.isFresh() && c.server.settings.Load().MayAsk(c.address())
}

// serveIfHTTP2 serves a cleartext connection that starts with HTTP/2's preface, and reports true. For any other
// it returns all that has been read. early and due are as in HandOver, but due must be set.
func (c *conn) serveIfHTTP2(stream net.Conn, early []byte, due time.Time) (read []byte, served bool) {
	// No HTTP/1 request is as short as this, and none starts with it.
	const start = "PRI "
	_ = stream.SetReadDeadline(due)
	if len(early) < len(start) {
		rest := make([]byte, len(start)-len(early))
		n, _ := io.ReadFull(stream, rest) // net/http meets the same error
		early = append(early, rest[:n]...)
	}
	if !bytes.HasPrefix(early, []byte(start)) {
		return early, false
	}
	c.serveHTTP2(stream, early)
	return nil, true
}

// serveHTTP2 gives an HTTP/2 connection to gRPC's server or to net/http's, by its first request.
func (c *conn) serveHTTP2(stream net.Conn, early []byte) {
	s := c.server
	_ = stream.SetDeadline(time.Now().Add(s.fixed.idleTimeout))
	replay := &replayConn{Conn: stream, unread: early}
	path, err := replay.readOpening(uint32(s.fixed.maxHeaderSize))
	if err != nil {
		s.logger.Debug("a connection ended before its first request", "peer", c.remote.String(), "error", err)
		_ = stream.Close()
		return
	}
	_ = stream.SetDeadline(time.Time{})
	c.used.Store(true)
	if strings.HasPrefix(path, "/envoy.service.") || strings.HasPrefix(path, "/grpc.health.") {
		s.grpc.ServeConn(replay, s.set.config.Decider(s.settings.Load, c.remote.String()))
		return
	}
	// net/http takes this for cleartext. A decision reads nothing of its call's TLS state.
	s.std.give(replay)
}

func (s *server) startGRPC() {
	if envoy := s.set.config.Envoy; envoy != nil && s.fixed.decides && s.fixed.http2 {
		s.grpc = envoy.NewConnServer(decide.ConnLimits{MaxHeaderSize: s.fixed.maxHeaderSize, IdleTimeout: s.fixed.idleTimeout, SendTimeout: s.fixed.sendTimeout})
	}
}

// replayConn returns unread before it reads from its connection.
type replayConn struct {
	net.Conn
	unread []byte
}

func (r *replayConn) Read(p []byte) (int, error) {
	if len(r.unread) == 0 {
		return r.Conn.Read(p)
	}
	n := copy(p, r.unread)
	r.unread = r.unread[n:]
	if len(r.unread) == 0 {
		r.unread = nil
	}
	return n, nil
}

// readOpening returns the path of the first request, and leaves what it has read to be read again.
//
// gRPC clients send no request until they have the server's SETTINGS, so it sends some. It keeps back their
// acknowledgement, and the pings that it has answered, since the next server would not expect those.
func (r *replayConn) readOpening(maxHeaderSize uint32) (path string, err error) {
	const initialTableSize, initialFrameSize = 4096, 16 << 10
	var seen bytes.Buffer
	input := io.TeeReader(io.LimitReader(r, maxOpeningSize), &seen)
	if _, err := io.CopyN(io.Discard, input, int64(len(http2.ClientPreface))); err != nil {
		return "", err
	}
	if seen.String() != http2.ClientPreface {
		return "", errors.New("the HTTP/2 preface is malformed")
	}
	framer := http2.NewFramer(r.Conn, input)
	framer.ReadMetaHeaders = hpack.NewDecoder(initialTableSize, nil)
	framer.MaxHeaderListSize = maxHeaderSize
	framer.SetMaxReadFrameSize(initialFrameSize)
	err = framer.WriteSettings(http2.Setting{ID: http2.SettingMaxConcurrentStreams, Val: maxStreams})
	for requested, acknowledged := false, false; err == nil && (!requested || !acknowledged); {
		before := seen.Len()
		frame, readErr := framer.ReadFrame()
		if readErr != nil {
			return "", readErr
		}
		switch frame := frame.(type) {
		case *http2.SettingsFrame:
			if frame.IsAck() {
				acknowledged = true
				seen.Truncate(before)
			}
		case *http2.PingFrame:
			seen.Truncate(before)
			if !frame.IsAck() {
				err = framer.WritePing(true, frame.Data)
			}
		case *http2.MetaHeadersFrame:
			if !requested {
				requested = true
				path = frame.PseudoValue("path")
			}
		}
	}
	r.unread = append(seen.Bytes(), r.unread...)
	return path, err
}
