package llm

import "bytes"

// meter splits a decoded response into events, and keeps what they say about usage.
type meter struct {
	format  Format
	scanner scanner
	framing framing
	line    sseLine

	usage Usage
	// standing is the kind of the last event that had usage. Output after it lowers it to runningUsage.
	standing eventKind
	// events counts those that were valid.
	events int
	// failed says that the only event so far is an error.
	failed bool
	// done says that the stream has marked its own end.
	done bool
	// outputBytes is the text of the events that have ended, and all the bytes that could not be read.
	outputBytes int64
}

// framing is how a body holds its events. The first byte tells, because servers differ in their Content-Type.
// It is zero until that byte has come.
type framing uint8

const (
	// jsonFraming is one value, lines of them, or an array of them.
	jsonFraming framing = iota + 1
	sseFraming
)

// write reads the next part of the body.
func (m *meter) write(p []byte) {
	for len(p) > 0 {
		n, _ := m.step(p)
		p = p[n:]
	}
}

// step reads the start of p, which is not empty, and returns the number of bytes that it took. That may be zero.
func (m *meter) step(p []byte) (int, boundary) {
	switch {
	case m.framing == sseFraming:
		return m.stepSSE(p)
	case m.framing == jsonFraming:
		return m.stepJSON(p), unheld
	case isSpace(p[0]):
		return 1, unheld
	case p[0] == '{' || p[0] == '[':
		m.framing = jsonFraming
	default:
		m.framing = sseFraming
	}
	return 0, midEvent
}

func (m *meter) stepJSON(p []byte) int {
	s := &m.scanner
	if s.state == invalid {
		// The next line may be valid again.
		junk, _, found := bytes.Cut(p, []byte("\n"))
		m.outputBytes += int64(len(junk))
		if found {
			m.endEvent()
		}
		return len(junk)
	}
	if c := p[0]; s.offset == 0 && (isSpace(c) || c == '[' || c == ',' || c == ']') {
		return 1
	}
	n := s.scan(p)
	if s.state == complete {
		m.endEvent()
	}
	return n
}

// endEvent takes what the scanner has read for one event, and makes it ready for the next.
func (m *meter) endEvent() eventKind {
	s := &m.scanner
	defer s.reset()
	if s.state != complete {
		m.outputBytes += int64(s.offset)
		return noUsage
	}
	kind := m.format.readEvent(&s.document, &m.usage)
	m.events++
	m.failed = kind == errorEvent && m.events == 1
	m.outputBytes += s.textBytes
	switch {
	case kind != noUsage && kind != errorEvent:
		m.standing = kind
	case kind == noUsage && s.textBytes > 0:
		m.standing = min(m.standing, runningUsage)
	}
	return kind
}

// result returns the usage, and whether the backend has reported it. Otherwise it is what is known so far, with
// the output estimated from its bytes. ended says that the whole body has been written.
func (m *meter) result(ended bool) (usage Usage, reported bool) {
	ended = ended || m.done
	switch {
	case m.standing >= finalUsage, ended && m.standing == runningUsage:
		return m.usage, true
	case ended && m.failed:
		return Usage{}, true
	}
	usage = m.usage
	usage.Output = max(usage.Output, tokensIn(m.outputBytes+m.scanner.textBytes))
	return usage, false
}
