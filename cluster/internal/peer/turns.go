package peer

import (
	"context"
	"net"
	"runtime"
	"time"
)

// handshakeTurns bounds the handshakes that compute at once, in the whole process. An election
// opens many connections. Without the bound, heartbeats wait behind all their handshakes on a
// starved CPU, time out, and so cause more handshakes.
var handshakeTurns = make(chan struct{}, max(1, runtime.GOMAXPROCS(0)/2))

// HandshakeBacklog measures how long a handshake now waits for its turn. It returns early if ctx ends.
func HandshakeBacklog(ctx context.Context) time.Duration {
	began := time.Now()
	socket := turnSocket{handshake: ctx}
	_ = socket.takeTurn()
	socket.endHandshake()
	return time.Since(began)
}

// turnSocket is the socket under a handshake. It gives up its turn while it waits for the peer,
// so a silent peer holds up no other. Only the handshake's goroutine may use it before endHandshake.
type turnSocket struct {
	net.Conn
	// handshake is nil after endHandshake. A wait for a turn ends when it is cancelled.
	handshake context.Context
	hasTurn   bool
}

func (s *turnSocket) takeTurn() error {
	select {
	case handshakeTurns <- struct{}{}:
		s.hasTurn = true
		return nil
	case <-s.handshake.Done():
		return s.handshake.Err()
	}
}

func (s *turnSocket) giveUpTurn() {
	if s.hasTurn {
		s.hasTurn = false
		<-handshakeTurns
	}
}

func (s *turnSocket) Read(p []byte) (int, error) {
	if s.handshake == nil {
		return s.Conn.Read(p)
	}
	s.giveUpTurn()
	n, err := s.Conn.Read(p)
	if err != nil {
		return n, err
	}
	if err := s.takeTurn(); err != nil {
		return 0, err
	}
	return n, nil
}

// endHandshake makes the socket an ordinary one.
func (s *turnSocket) endHandshake() {
	s.giveUpTurn()
	s.handshake = nil
}
