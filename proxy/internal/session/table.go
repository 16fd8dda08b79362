package session

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"sync"
	"weak"

	"github.com/authd-proxy/authd/internal/observe/traffic"
)

// Table holds a node's sessions. Its zero value is ready for use.
type Table struct {
	free sync.Pool

	// mu guards all.
	mu  sync.Mutex
	all map[weak.Pointer[Session]]struct{}
}

// Begin returns a session for owner. The caller must see to it that Finish is called.
func (t *Table) Begin(owner Owner) *Session {
	s, reused := t.free.Get().(*Session)
	if !reused {
		s = t.newSession()
	}
	s.mu.Lock()
	s.id++
	s.owner = owner
	s.mu.Unlock()
	return s
}

func (t *Table) newSession() *Session {
	s := &Session{table: t, id: rand.Uint64()}
	pointer := weak.Make(s)
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.all == nil {
		t.all = map[weak.Pointer[Session]]struct{}{}
	}
	t.all[pointer] = struct{}{}
	runtime.AddCleanup(s, t.forget, pointer)
	return s
}

func (t *Table) forget(pointer weak.Pointer[Session]) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.all, pointer)
}

// each visits the sessions that are in use and have not been ended, each with its mu held.
func (t *Table) each(visit func(*Session)) {
	t.mu.Lock()
	pointers := slices.Collect(maps.Keys(t.all))
	t.mu.Unlock()
	for _, pointer := range pointers {
		if s := pointer.Value(); s != nil {
			s.mu.Lock()
			if s.owner != nil && !s.ended.Load() {
				visit(s)
			}
			s.mu.Unlock()
		}
	}
}

// EndOnClosedServers ends the sessions whose server is Closed.
func (t *Table) EndOnClosedServers() {
	t.each(func(s *Session) {
		if server := s.server.Load(); server != nil && server.Closed.Load() {
			s.end(traffic.ServerMarkedDown)
		}
	})
}

// Query lists or ends the sessions that q selects.
func (t *Table) Query(q traffic.SessionQuery) (report traffic.SessionReport) {
	t.each(func(s *Session) {
		described := s.describe()
		if !q.Matches(&described) {
			return
		}
		report.Count++
		if q.End {
			s.end(traffic.Terminated)
			return
		}
		report.Oldest = append(report.Oldest, shortened(described))
		if len(report.Oldest) > 2*q.MaxListed {
			report.Oldest = traffic.OldestSessions(report.Oldest, q.MaxListed)
		}
	})
	report.Oldest = traffic.OldestSessions(report.Oldest, q.MaxListed)
	return report
}

// Answer is Query in JSON. It is the handler for traffic.SessionsTopic.
func (t *Table) Answer(_ context.Context, request []byte) ([]byte, error) {
	var q traffic.SessionQuery
	if err := json.Unmarshal(request, &q); err != nil {
		return nil, err
	}
	return json.Marshal(t.Query(q))
}

func (s *Session) describe() traffic.Session {
	described := s.owner.Describe()
	described.ID = fmt.Sprintf("%016x", s.id)
	if server := s.server.Load(); server != nil {
		described.Server = server.Name
		described.ServerAddress = server.Address
	}
	return described
}

// shortened cuts the texts that a client chooses, so that a report fits in a message to a peer.
func shortened(s traffic.Session) traffic.Session {
	const maxMethodSize, maxTextSize = 32, 200
	s.Method = cut(s.Method, maxMethodSize)
	s.Path = cut(s.Path, maxTextSize)
	s.User = cut(s.User, maxTextSize)
	return s
}

func cut(text string, maxSize int) string {
	if len(text) <= maxSize {
		return text
	}
	return strings.ToValidUTF8(text[:maxSize], "") + "…"
}
