package llm

import (
	"math"
	"strconv"
	"strings"
	"unicode/utf8"
)

// maxKept is how much of a key or a number a scanner keeps. Every field's name is shorter.
const maxKept = 64

// token is the string, number or literal that a scanner is in.
type token struct {
	isKey bool
	// start holds the first size bytes of a number, or of a key with its escapes decoded.
	start [maxKept]byte
	size  int
	// rest is what a literal still lacks.
	rest string
	// code is the value of the hexDigits digits that a \u escape has so far.
	code      rune
	hexDigits int
}

func (t *token) keep(p ...byte) { t.size += copy(t.start[t.size:], p) }

func (t *token) kept() []byte { return t.start[:t.size] }

// scanString reads up to the next byte with a meaning of its own, and returns the number of bytes that it took.
func (s *scanner) scanString(p []byte) int {
	n := 0
	for n < len(p) && p[n] >= ' ' && p[n] != '"' && p[n] != '\\' {
		n++
	}
	s.addText(p[:n]...)
	switch {
	case n == len(p):
		return n
	case p[n] == '\\':
		s.state = inEscape
	case p[n] != '"':
		s.state = invalid
	case s.isKey:
		s.endKey()
	default:
		s.endValue(s.offset + n + 1)
	}
	return n + 1
}

func (s *scanner) addText(p ...byte) {
	if s.isKey {
		s.keep(p...)
	} else if !s.inEnvelope {
		s.textBytes += int64(len(p))
	}
}

func (s *scanner) scanEscapeOrLiteral(c byte) {
	switch {
	case s.state == inEscape:
		s.scanEscape(c)
	case s.state == inHex:
		s.scanHex(c)
	case c != s.rest[0]:
		s.state = invalid
	case len(s.rest) == 1:
		s.endValue(s.offset + 1)
	default:
		s.rest = s.rest[1:]
	}
}

func (s *scanner) scanEscape(c byte) {
	const escapes, meanings = `"\/bfnrt`, "\"\\/\b\f\n\r\t"
	switch i := strings.IndexByte(escapes, c); {
	case i >= 0:
		s.addText(meanings[i])
		s.state = inString
	case c == 'u':
		s.code = 0
		s.hexDigits = 0
		s.state = inHex
	default:
		s.state = invalid
	}
}

// scanHex takes each half of a surrogate pair for U+FFFD, which no field's name holds either.
func (s *scanner) scanHex(c byte) {
	digit := strings.IndexByte("0123456789abcdefABCDEF", c)
	if digit < 0 {
		s.state = invalid
		return
	}
	if digit >= 16 {
		digit -= len("abcdef")
	}
	s.code = s.code<<4 | rune(digit)
	s.hexDigits++
	if s.hexDigits == 4 {
		var encoded [utf8.UTFMax]byte
		s.addText(utf8.AppendRune(encoded[:0], s.code)...)
		s.state = inString
	}
}

func (s *scanner) beginLiteral(rest string) {
	s.rest = rest
	s.state = inLiteral
}

func isDigit(c byte) bool { return c >= '0' && c <= '9' }

func (s *scanner) beginNumber(c byte) {
	s.size = 0
	s.keep(c)
	s.state = afterMinus
	if c != '-' {
		s.state = nextInNumber(afterMinus, c)
	}
}

// scanNumber returns 0 if c is the first byte after the number.
func (s *scanner) scanNumber(c byte) (taken int) {
	s.state = nextInNumber(s.state, c)
	if s.state != complete {
		s.keep(c)
		return 1
	}
	if s.next != nil {
		s.at(s.next).number = s.keptNumber()
	}
	s.endValue(s.offset)
	return 0
}

func (t *token) keptNumber() float64 {
	if t.size == maxKept {
		return math.NaN()
	}
	parsed, _ := strconv.ParseFloat(string(t.kept()), 64) // a number out of range gives an infinity
	return parsed
}

// nextInNumber follows JSON's grammar of numbers. It returns complete if the number ended before c.
func nextInNumber(at state, c byte) state {
	mayEnd := at == afterZero || at == inInteger || at == inFraction || at == inExponent
	switch digit := isDigit(c); {
	case c == '0' && at == afterMinus:
		return afterZero
	case digit && (at == afterMinus || at == inInteger):
		return inInteger
	case digit && (at == afterPoint || at == inFraction):
		return inFraction
	case digit && at >= afterE:
		return inExponent
	case c == '.' && (at == afterZero || at == inInteger):
		return afterPoint
	case (c == 'e' || c == 'E') && mayEnd && at != inExponent:
		return afterE
	case (c == '+' || c == '-') && at == afterE:
		return afterSign
	case mayEnd:
		return complete
	}
	return invalid
}
