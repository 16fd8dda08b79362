package llm

// maxHeld bounds the start of an event that a hider holds. A usage chunk is far smaller.
const maxHeld = 4 << 10

// chunkFormat is a Format whose streams report usage only on request.
type chunkFormat interface {
	// carriesAnswer reports whether the start of an event already shows that it is no usage chunk.
	carriesAnswer(event *document) bool
}

// hider takes the usage chunk out of a stream. It holds back the start of an event only until that is known
// to be something else, which is before a client could use the event.
type hider struct {
	format chunkFormat
	// buffer holds the bytes for the client from sent up to ready, and then those that are held.
	buffer      []byte
	sent, ready int
	// passing says that the start of this event has been let through, so the rest must follow.
	passing bool
	// dropped says that the last byte was the end of a hidden event.
	dropped bool
}

// write gives p to m, and keeps what the client should get.
func (h *hider) write(m *meter, p []byte) {
	h.buffer = append(h.buffer[:0], h.buffer[h.sent:]...)
	h.ready -= h.sent
	h.sent = 0
	for len(p) > 0 {
		n, at := m.step(p)
		h.add(p[:n], at)
		p = p[n:]
		if len(h.buffer)-h.ready > maxHeld || h.format.carriesAnswer(&m.scanner.document) {
			h.passing = true
			h.release()
		}
	}
}

func (h *hider) add(part []byte, at boundary) {
	dropped := h.dropped
	h.dropped = at == afterUsageChunk && !h.passing
	switch {
	case h.dropped:
		h.buffer = h.buffer[:h.ready]
	case at == secondHalf && dropped:
	default:
		holds := h.ready < len(h.buffer)
		h.buffer = append(h.buffer, part...)
		if h.passing || at == unheld || (at == secondHalf && !holds) {
			h.release()
		}
	}
	if at == unheld || at == afterUsageChunk {
		h.passing = false
	}
}

func (h *hider) release() { h.ready = len(h.buffer) }

// read moves bytes for the client into p.
func (h *hider) read(p []byte) int {
	n := copy(p, h.buffer[h.sent:h.ready])
	h.sent += n
	return n
}
