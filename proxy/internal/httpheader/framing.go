package httpheader

import "bytes"

// FramingScanner looks through the bytes of an HTTP/1 connection for the fields that say where a body ends.
// net/http deletes Content-Length beside Transfer-Encoding, and Transfer-Encoding in HTTP/1.0, so only the bytes
// show that a message had two readings. RFC 9112, section 6.1, requires its connection to be closed.
//
// The scanner does not know where bodies are, so a body that quotes a head can be taken for one. It misses no head.
type FramingScanner struct {
	// start holds the first bytes of the current line, and size says how many.
	start [len("transfer-encoding:")]byte
	size  int
	// hasLength and hasEncoding describe the lines since the last empty one.
	hasLength, hasEncoding bool
	// sawEncoding and sawBoth are never cleared.
	sawEncoding, sawBoth bool
}

// Scan takes the next bytes of the connection.
func (s *FramingScanner) Scan(data []byte) {
	for {
		line, rest, ended := bytes.Cut(data, []byte("\n"))
		s.size += copy(s.start[s.size:], line)
		if !ended {
			return
		}
		s.endLine()
		data = rest
	}
}

func (s *FramingScanner) endLine() {
	line := s.start[:s.size]
	s.size = 0
	switch {
	case len(line) == 0 || string(line) == "\r":
		s.hasLength = false
		s.hasEncoding = false
	case isField(line, "content-length"):
		s.hasLength = true
	case isField(line, "transfer-encoding"):
		s.hasEncoding = true
		s.sawEncoding = true
	}
	s.sawBoth = s.sawBoth || (s.hasLength && s.hasEncoding)
}

// isField also takes a name with a space before its colon, as some parsers do.
func isField(line []byte, name string) bool {
	if len(line) <= len(name) || line[0]|0x20 != name[0] {
		return false
	}
	next := line[len(name)]
	return (next == ':' || next == ' ' || next == '\t') && bytes.EqualFold(line[:len(name)], []byte(name))
}

// IsAmbiguous reports whether the message whose head was last parsed may have had two readings.
func (s *FramingScanner) IsAmbiguous(isHTTP10 bool) bool {
	return s.sawBoth || (isHTTP10 && s.sawEncoding)
}
