package llm

import "bytes"

// sseLine is where a meter is in a stream of server-sent events.
type sseLine struct {
	kind lineKind
	// size is the number of bytes in the line so far.
	size int64
	// data is the start of a data line's value.
	data [len(doneMarker) + 1]byte
	// afterCR says that the last byte was a CR, so that an LF ends no further line.
	afterCR bool
	// inEvent says that a line other than a comment has come since the last empty one.
	inEvent bool
	// inUsageChunk says that the data of this event was a usageChunk.
	inUsageChunk bool
}

const (
	dataPrefix = "data:"
	// doneMarker is the data of the last event in many streams. Clients may hang up as soon as they see it.
	doneMarker = "[DONE]"
	// maxOtherLine is the size above which a line that has no data is taken for output in an unknown format.
	maxOtherLine = 128
)

type lineKind uint8

const (
	// undecidedLine is a start of dataPrefix.
	undecidedLine lineKind = iota
	dataLine
	commentLine
	otherLine
)

// boundary says where in an event a step of a meter has ended.
type boundary uint8

const (
	midEvent boundary = iota
	// unheld follows bytes that are known to be no part of a usage chunk.
	unheld
	// afterUsageChunk follows the empty line that ends one.
	afterUsageChunk
	// secondHalf is the LF of a CRLF. It goes where the CR went.
	secondHalf
)

func (m *meter) stepSSE(p []byte) (int, boundary) {
	line := &m.line
	afterCR := line.afterCR
	line.afterCR = p[0] == '\r'
	switch c := p[0]; {
	case c == '\n' && afterCR:
		return 1, secondHalf
	case c == '\n' || c == '\r':
		return 1, m.endLine()
	case line.kind == undecidedLine:
		line.classify(c)
		return 1, midEvent
	}
	n := bytes.IndexAny(p, "\r\n")
	if n < 0 {
		n = len(p)
	}
	before := line.size
	line.size += int64(n)
	switch line.kind {
	case dataLine:
		copy(line.data[min(before-int64(len(dataPrefix)), int64(len(line.data))):], p[:n])
		// What follows a value, or a fault in it, is output that could not be read.
		m.outputBytes += int64(n - m.scanner.scan(p[:n]))
	case otherLine:
		m.outputBytes += max(line.size, maxOtherLine) - max(before, maxOtherLine)
	}
	return n, midEvent
}

func (l *sseLine) classify(c byte) {
	switch {
	case c == ':' && l.size == 0:
		l.kind = commentLine
	case c != dataPrefix[l.size]:
		l.kind = otherLine
	case int(l.size) == len(dataPrefix)-1:
		l.kind = dataLine
	}
	l.size++
}

func (m *meter) endLine() boundary {
	line := &m.line
	ended := *line
	if ended.size == 0 {
		*line = sseLine{afterCR: ended.afterCR}
		m.endEvent()
		if ended.inUsageChunk {
			return afterUsageChunk
		}
		return unheld
	}
	line.kind = undecidedLine
	line.size = 0
	clear(line.data[:])
	m.done = m.done || string(bytes.Trim(ended.data[:], " \x00")) == doneMarker
	line.inEvent = ended.inEvent || ended.kind != commentLine
	if ended.kind == dataLine {
		return m.endDataLine()
	}
	if line.inEvent {
		return midEvent
	}
	return unheld
}

// endDataLine does not wait for the empty line if the data is whole, because some servers send none.
func (m *meter) endDataLine() boundary {
	if m.scanner.state < complete {
		// The data may go on in the next line.
		m.scanner.scan([]byte("\n"))
	}
	if m.scanner.state < complete {
		return midEvent
	}
	m.line.inUsageChunk = m.endEvent() == usageChunk
	if m.line.inUsageChunk {
		return midEvent
	}
	return unheld
}
