package wire

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

const (
	version = 1
	// MaxFrame bounds the bytes of one frame.
	MaxFrame = 4 << 20
	// maxBatchSize is the size at which a batch is closed, far below MaxFrame.
	maxBatchSize = 256 << 10
	// maxOutOfOrder is how far beyond a missing frame later ones are kept.
	maxOutOfOrder = 1024

	// minResendDelay is the wait for an acknowledgement before batches are sent again. It doubles up to
	// maxResendDelay.
	minResendDelay = 40 * time.Millisecond
	maxResendDelay = 160 * time.Millisecond
)

// Frame is a numbered batch of messages. Number zero only acknowledges.
type Frame struct {
	Term, Session uint64
	Number, Ack   uint64
	batch         []byte
}

// ReadFrame reads one frame's bytes from a stream, into buffer if it has room.
func ReadFrame(r io.Reader, buffer []byte) ([]byte, error) {
	buffer = slices.Grow(buffer[:0], 4)[:4]
	if _, err := io.ReadFull(r, buffer); err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(buffer)
	if size > MaxFrame {
		return nil, fmt.Errorf("the frame is too large: %d bytes, of at most %d", size, MaxFrame)
	}
	buffer = slices.Grow(buffer[:0], int(size))[:size]
	_, err := io.ReadFull(r, buffer)
	return buffer, err
}

// ParseFrame decodes what ReadFrame returned. The Frame refers to data.
func ParseFrame(data []byte) (Frame, error) {
	r := Reader{Rest: data}
	if v := r.Byte(); r.Err == nil && v != version {
		return Frame{}, fmt.Errorf("the peer speaks version %d of the ledger's protocol, and this node %d", v, version)
	}
	f := Frame{Term: r.Uint(), Session: r.Uint(), Number: r.Uint(), Ack: r.Uint()}
	f.batch = r.Rest
	return f, r.Err
}

// Link is one end of a session. It resends each batch until the other end acknowledges it, so every
// message is delivered once and in order, even across a lost frame or a broken connection. It is not safe
// for concurrent use.
type Link struct {
	Term, Session uint64
	// Level is the cluster's feature level.
	Level feature.Level

	// open holds the encoded messages that are in no batch yet.
	open []byte
	// unacked holds the batches that await acknowledgement: unacked[i] has the number acked+1+i.
	unacked []batch
	acked   uint64
	// flushed counts the batches at the front of unacked that were written. Tick sets it to zero to resend
	// them all.
	flushed         int
	resendAt        bucket.Time
	resendDelay     time.Duration
	lastAckedSentAt bucket.Time

	// received is the number of the last batch delivered. All before it were delivered too.
	received uint64
	// outOfOrder holds the batches that arrived ahead of a missing one, by number.
	outOfOrder map[uint64][]byte
	// ackOwed says that a batch has arrived since the last frame was written.
	ackOwed bool
	// ackNow says that ackOwed has lasted until a Tick, so Flush writes a frame even with no batch.
	ackNow  bool
	scratch Message
}

type batch struct {
	data []byte
	// since is no later than the batch's first sending.
	since bucket.Time
}

// Send queues m. Messages that pile up before the next Flush travel together. It drops a message that
// is above the cluster's level, which the other end could misread.
func (l *Link) Send(m Message, now bucket.Time) {
	if feature.Check(m.need(), l.Level) != nil {
		return
	}
	l.open = m.append(l.open)
	if len(l.open) >= maxBatchSize {
		l.seal(now)
	}
}

// seal closes the open messages into a batch.
func (l *Link) seal(now bucket.Time) {
	if len(l.open) > 0 {
		l.unacked = append(l.unacked, batch{bytes.Clone(l.open), now})
		l.open = l.open[:0]
	}
}

// Ready reports whether Flush has anything to write.
func (l *Link) Ready() bool { return len(l.open) > 0 || l.flushed < len(l.unacked) || l.ackNow }

// Delivered reports whether the other end has everything that was sent.
func (l *Link) Delivered() bool { return len(l.open) == 0 && len(l.unacked) == 0 }

// OldestUnackedAge returns how long the oldest batch has waited to be acknowledged.
func (l *Link) OldestUnackedAge(now bucket.Time) time.Duration {
	if len(l.unacked) == 0 {
		return 0
	}
	return now.Sub(l.unacked[0].since)
}

// LastAckedSentAt returns when the last acknowledged batch was queued. The other end has heard from this
// one since then.
func (l *Link) LastAckedSentAt() bucket.Time { return l.lastAckedSentAt }

// Tick schedules the resending of overdue batches, and an acknowledgement that no outgoing batch has
// carried.
func (l *Link) Tick(now bucket.Time) {
	l.seal(now)
	l.ackNow = l.ackOwed
	if l.flushed > 0 && now >= l.resendAt {
		l.flushed = 0
		l.resendDelay = min(2*max(l.resendDelay, minResendDelay), maxResendDelay)
	}
}

// Flush appends the frames that are due, each after its length.
func (l *Link) Flush(b []byte, now bucket.Time) []byte {
	l.seal(now)
	if l.flushed == len(l.unacked) {
		if l.ackNow {
			b = l.appendFrame(b, 0, nil)
		}
		return b
	}
	if l.flushed == 0 {
		l.resendAt = now.Add(max(l.resendDelay, minResendDelay))
	}
	for ; l.flushed < len(l.unacked) && len(b) < MaxFrame; l.flushed++ {
		b = l.appendFrame(b, l.acked+1+uint64(l.flushed), l.unacked[l.flushed].data)
	}
	return b
}

func (l *Link) appendFrame(b []byte, number uint64, data []byte) []byte {
	start := len(b)
	b = append(b, 0, 0, 0, 0, version)
	for _, n := range [...]uint64{l.Term, l.Session, number, l.received} {
		b = binary.AppendUvarint(b, n)
	}
	b = append(b, data...)
	binary.BigEndian.PutUint32(b[start:], uint32(len(b)-start-4))
	l.ackOwed = false
	l.ackNow = false
	return b
}

// Receive passes each message that f makes deliverable to handle, which must not keep it.
func (l *Link) Receive(f Frame, now bucket.Time, handle func(*Message)) error {
	l.acknowledge(f.Ack, now)
	if f.Number == 0 {
		return nil
	}
	l.ackOwed = true
	if f.Number != l.received+1 {
		if f.Number > l.received && f.Number-l.received <= maxOutOfOrder {
			if l.outOfOrder == nil {
				l.outOfOrder = map[uint64][]byte{}
			}
			l.outOfOrder[f.Number] = bytes.Clone(f.batch)
		}
		return nil
	}
	for data, found := f.batch, true; found; data, found = l.outOfOrder[l.received+1] {
		l.received++
		delete(l.outOfOrder, l.received)
		for r := (Reader{Rest: data}); len(r.Rest) > 0; {
			l.scratch.read(&r)
			if r.Err != nil {
				return r.Err
			}
			handle(&l.scratch)
		}
	}
	return nil
}

func (l *Link) acknowledge(ack uint64, now bucket.Time) {
	if ack <= l.acked || ack-l.acked > uint64(len(l.unacked)) {
		return
	}
	n := int(ack - l.acked)
	l.lastAckedSentAt = l.unacked[n-1].since
	l.unacked = slices.Delete(l.unacked, 0, n)
	l.acked = ack
	l.flushed = max(0, l.flushed-n)
	l.resendDelay = 0
	l.resendAt = now.Add(minResendDelay)
}
