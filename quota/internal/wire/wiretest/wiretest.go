// Package wiretest lets a test play the other end of an agent's or a ledger's session.
package wiretest

import (
	"bytes"
	"reflect"
	"slices"
	"testing"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// Peer is a wire.Link that keeps the messages it receives until the test expects them.
type Peer struct {
	tb    testing.TB
	link  wire.Link
	inbox []wire.Message
}

// NewPeer returns a Peer for one session. It switches to any newer session whose frames it reads.
func NewPeer(tb testing.TB, term, session uint64) *Peer {
	return &Peer{tb: tb, link: wire.Link{Term: term, Session: session}}
}

// Read takes what the other end's Flush returned. It leaves out Pings, which would clutter every test.
func (p *Peer) Read(stream []byte, now bucket.Time) {
	p.tb.Helper()
	p.eachFrame(stream, func(data []byte) error {
		f, err := wire.ParseFrame(data)
		if err != nil {
			return err
		}
		if f.Session > p.link.Session {
			p.link = wire.Link{Term: f.Term, Session: f.Session}
		}
		return p.link.Receive(f, now, func(m *wire.Message) {
			if m.Kind != wire.Ping {
				kept := *m
				kept.Items = append([]wire.Item(nil), m.Items...)
				p.inbox = append(p.inbox, kept)
			}
		})
	})
}

// Write passes to receive the frames that carry messages and acknowledge all that was read.
func (p *Peer) Write(receive func(frame []byte) error, now bucket.Time, messages ...wire.Message) {
	p.tb.Helper()
	for _, m := range messages {
		p.link.Send(m, now)
	}
	p.link.Tick(now)
	p.eachFrame(p.link.Flush(nil, now), receive)
}

func (p *Peer) eachFrame(stream []byte, visit func([]byte) error) {
	p.tb.Helper()
	for r := bytes.NewReader(stream); r.Len() > 0; {
		frame, err := wire.ReadFrame(r, nil)
		if err == nil {
			err = visit(frame)
		}
		if err != nil {
			p.tb.Fatal(err)
		}
	}
}

// Take returns the messages received since the last call, in order.
func (p *Peer) Take() []wire.Message {
	taken := p.inbox
	p.inbox = nil
	return taken
}

// Expect fails the test unless Take returns exactly want.
func (p *Peer) Expect(want ...wire.Message) {
	p.tb.Helper()
	if got := p.Take(); !slices.EqualFunc(got, want, func(a, b wire.Message) bool { return reflect.DeepEqual(a, b) }) {
		p.tb.Fatalf("the messages are\n%+v\nwant\n%+v", got, want)
	}
}

// ExpectNothing fails the test if a message has been received since the last Take.
func (p *Peer) ExpectNothing() {
	p.tb.Helper()
	p.Expect()
}

// SetLevel lets the present session send the messages of a feature level.
func (p *Peer) SetLevel(level feature.Level) { p.link.Level = level }
