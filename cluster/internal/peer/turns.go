package peer

import (
	"context"
	"net"
	"runtime"
	"slices"
	"sort"
	"sync"
	"time"
)

// handshakeTurns bounds the handshakes that compute at once, in the whole process. An election
// opens many connections. Without the bound, heartbeats wait behind all their handshakes on a
// starved CPU, time out, and so cause more handshakes.
var handshakeTurns = &turnQueue{free: max(1, runtime.GOMAXPROCS(0)/2)}

// turnQueue serves first the handshakes that have come furthest. In order of arrival, a backlog would
// advance them all a step at a time, and they would time out together with none finished.
type turnQueue struct {
	mu   sync.Mutex
	free int
	// waiting is empty while free is above zero. It is sorted by progress, the highest first, and then by
	// arrival.
	waiting []*turnRequest
}

type turnRequest struct {
	progress int
	granted  chan struct{}
}

func (q *turnQueue) take(ctx context.Context, progress int) error {
	request := &turnRequest{progress, make(chan struct{})}
	q.mu.Lock()
	at := sort.Search(len(q.waiting), func(i int) bool { return q.waiting[i].progress < progress })
	q.waiting = slices.Insert(q.waiting, at, request)
	q.grant()
	q.mu.Unlock()
	select {
	case <-request.granted:
		return nil
	case <-ctx.Done():
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if at := slices.Index(q.waiting, request); at >= 0 {
		q.waiting = slices.Delete(q.waiting, at, at+1)
	} else {
		q.free++
		q.grant()
	}
	return ctx.Err()
}

func (q *turnQueue) giveUp() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.free++
	q.grant()
}

// grant hands out a free turn, if one is wanted. The caller holds mu.
func (q *turnQueue) grant() {
	if q.free > 0 && len(q.waiting) > 0 {
		q.free--
		close(q.waiting[0].granted)
		q.waiting = slices.Delete(q.waiting, 0, 1)
	}
}

// HandshakeBacklog measures how long a new handshake now waits for its turn. It returns early if ctx ends.
func HandshakeBacklog(ctx context.Context) time.Duration {
	began := time.Now()
	if handshakeTurns.take(ctx, 0) == nil {
		handshakeTurns.giveUp()
	}
	return time.Since(began)
}

// A handshake's progress is one of these. It does not count reads, which a peer could multiply by sending
// a byte at a time.
const (
	dialing = iota
	// accepting is ahead of dialing, because the peer has already done the work of dialing.
	accepting
	// answered is a handshake that has written to its peer, and has had an answer.
	answered
)

// turnSocket is the socket under a handshake. It gives up its turn while it waits for the peer,
// so a silent peer holds up no other. Only the handshake's goroutine may use it before endHandshake.
type turnSocket struct {
	net.Conn
	// handshake is nil after endHandshake. A wait for a turn ends when it is cancelled.
	handshake context.Context
	hasTurn   bool
	// progress is that of the next turn.
	progress int
}

func (s *turnSocket) takeTurn() error {
	err := handshakeTurns.take(s.handshake, s.progress)
	s.hasTurn = err == nil
	return err
}

func (s *turnSocket) giveUpTurn() {
	if s.hasTurn {
		s.hasTurn = false
		handshakeTurns.giveUp()
	}
}

func (s *turnSocket) Write(p []byte) (int, error) {
	if s.handshake != nil {
		s.progress = answered
	}
	return s.Conn.Write(p)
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
