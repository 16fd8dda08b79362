package config

import (
	"bytes"
	"iter"
	"regexp"
	"unicode/utf8"

	"github.com/hashicorp/hcl/v2"
)

// HCL's parsers hold a few hundred bytes for each token of their input, comments and blank lines included. So a
// file is parsed in pieces, and each piece's tokens are garbage before the next is read.
const (
	// pieceTokens is the size at which a piece ends, once its last top-level block is complete.
	pieceTokens = 2000
	// maxBlockTokens bounds a piece. It leaves room for a map with the most entries that the policy allows.
	maxBlockTokens = 1_000_000
)

// piece is a part of a file that parses by itself.
type piece struct {
	text []byte
	// line is the line of the file at which text starts. Later lines also keep their numbers.
	line int
	// fault is set instead of text if the file cannot be split any further.
	fault *hcl.Diagnostic
}

func faultyPiece(path string, line int, format string, args ...any) piece {
	return piece{fault: diagnostic(&hcl.Range{Filename: path, Start: hcl.Pos{Line: line}}, format, args...)}
}

func oversizePiece(path string, line int) piece {
	const format = "one block cannot have more than %d tokens; if no closing brace is missing, split the block or read its lists with file()"
	return faultyPiece(path, line, format, maxBlockTokens)
}

// splitter finds the ends of top-level blocks in the native syntax. It knows only as much of that syntax as it
// needs to tell code from strings and comments. HCL's parser reports every mistake.
type splitter struct {
	text []byte
	// at is the offset of the next byte to scan. The bytes before copied are in out, or in an earlier piece.
	at, copied int
	out        []byte
	// open holds what is not closed yet, innermost last.
	open []opening
	// templates counts the quotes and heredocs in open.
	templates int
	// tokens estimates how many tokens the piece has.
	tokens int
	// unclosedComment says that the scan stopped at a "/*" with no end.
	unclosedComment bool
}

// opening is a bracket, a quote or a heredoc.
type opening struct {
	isTemplate bool
	// marker ends a heredoc. It is nil for a quote.
	marker []byte
}

// splitNative yields text in pieces of at least minTokens tokens.
func splitNative(path string, text []byte, minTokens int) iter.Seq[piece] {
	return func(yield func(piece) bool) {
		s := splitter{text: text}
		for line := 1; s.at < len(text); {
			start := s.at
			lastBlock := s.scanPiece(minTokens)
			lineAt := func(offset int) int { return line + bytes.Count(text[start:offset], newline) }
			switch {
			case s.unclosedComment:
				yield(faultyPiece(path, lineAt(s.at), "this comment has no closing */"))
				return
			case s.tokens > maxBlockTokens+minTokens:
				yield(oversizePiece(path, lineAt(lastBlock)))
				return
			case !yield(piece{text: s.take(), line: line}):
				return
			}
			line = lineAt(s.at)
		}
	}
}

var newline = []byte("\n")

// scanPiece moves to the end of the next piece, and returns the offset of its last top-level block.
func (s *splitter) scanPiece(minTokens int) (lastBlock int) {
	lastBlock = s.at
	for s.at < len(s.text) && !s.unclosedComment && s.tokens <= maxBlockTokens+minTokens {
		if n := len(s.open); n > 0 && s.open[n-1].isTemplate {
			s.scanTemplate(s.open[n-1].marker)
			continue
		}
		start := s.at
		endedLine := s.scanGap()
		switch {
		case s.at == start:
			s.scanCode()
		case endedLine && len(s.open) == 0 && s.tokens >= minTokens:
			return lastBlock
		case endedLine && len(s.open) == 0:
			lastBlock = s.at
		}
	}
	return lastBlock
}

func (s *splitter) take() []byte {
	text := s.text[s.copied:s.at]
	if s.out != nil {
		text = append(s.out, text...)
	}
	s.out = nil
	s.copied = s.at
	s.tokens = 0
	return text
}

func (s *splitter) follows(prefix string) bool {
	return len(s.text)-s.at >= len(prefix) && string(s.text[s.at:s.at+len(prefix)]) == prefix
}

// scanGap moves past white space and comments, and reports whether they end a line.
func (s *splitter) scanGap() (endedLine bool) {
	start := s.at
	tokens := 0
	for s.at < len(s.text) {
		rest := s.text[s.at:]
		if rest[0] == ' ' || rest[0] == '\t' {
			s.at++
			continue
		}
		if rest[0] == '\n' || rest[0] == '#' || s.follows("//") || s.follows("\r\n") {
			line, _, found := bytes.Cut(rest, newline)
			s.at += min(len(line)+1, len(rest))
			endedLine = endedLine || found
		} else if !s.follows("/*") {
			break
		} else if length := bytes.Index(rest[2:], []byte("*/")); length >= 0 {
			s.at += length + len("/**/")
		} else {
			s.unclosedComment = true
			break
		}
		tokens++
	}
	const shortenedTokens = 2
	if tokens > shortenedTokens && s.templates == 0 {
		s.shortenGap(start, endedLine)
		tokens = shortenedTokens
	}
	s.tokens += tokens
	return endedLine
}

// shortenGap replaces the gap that started at start with a single comment of as many lines.
func (s *splitter) shortenGap(start int, endedLine bool) {
	lines := bytes.Count(s.text[start:s.at], newline)
	s.out = append(s.out, s.text[s.copied:start]...)
	s.copied = s.at
	if endedLine {
		s.out = append(s.out, '\n')
		lines--
	}
	s.out = append(s.out, " /*"...)
	for range lines {
		s.out = append(s.out, '\n')
	}
	s.out = append(s.out, "*/"...)
}

var heredocStart = regexp.MustCompile(`^<<-?([\pL\p{Nl}_][\pL\pM\p{Nl}\p{Nd}\p{Pc}-]*)\r?\n`)

// scanCode moves past about one token.
func (s *splitter) scanCode() {
	s.tokens++
	if s.follows("<<") {
		if match := heredocStart.FindSubmatch(s.text[s.at:]); match != nil {
			s.at += len(match[0])
			s.push(opening{isTemplate: true, marker: match[1]})
			return
		}
	}
	first, size := utf8.DecodeRune(s.text[s.at:])
	s.at += size
	switch first {
	case '"':
		s.push(opening{isTemplate: true})
	case '{', '[', '(':
		s.push(opening{})
	case '}', ']', ')':
		s.pop()
	default:
		for isWordByte(s.text[s.at-1]) && s.at < len(s.text) && isWordByte(s.text[s.at]) {
			s.at++
		}
	}
}

func isWordByte(b byte) bool {
	return b == '_' || ('0' <= b && b <= '9') || ('a' <= b && b <= 'z') || ('A' <= b && b <= 'Z')
}

// scanTemplate moves past about one token of a quoted string, or of the heredoc that marker ends.
func (s *splitter) scanTemplate(marker []byte) {
	s.tokens++
	if marker != nil && s.text[s.at-1] == '\n' {
		if line, _, _ := bytes.Cut(s.text[s.at:], newline); bytes.Equal(bytes.TrimSpace(line), marker) {
			s.at += len(line)
			s.pop()
			return
		}
	}
	switch next := s.text[s.at]; {
	case s.follows("$${") || s.follows("%%{"):
		s.at += len("$${")
	case s.follows("${") || s.follows("%{"):
		s.at += len("${")
		s.push(opening{})
	case marker == nil && (next == '"' || next == '\n'):
		s.at++
		s.pop()
	default:
		s.scanLiteral(marker == nil)
	}
}

// scanLiteral moves past at least one byte of a template's text, up to the next that may have a meaning.
func (s *splitter) scanLiteral(quoted bool) {
	for first := true; s.at < len(s.text); first = false {
		switch b := s.text[s.at]; {
		case !first && (b == '$' || b == '%' || b == '\r' || (quoted && (b == '"' || b == '\n'))):
			return
		case b == '\n':
			s.at++
			return
		case b == '\\' && quoted:
			s.at = min(s.at+2, len(s.text))
		default:
			s.at++
		}
	}
}

func (s *splitter) push(o opening) {
	s.open = append(s.open, o)
	if o.isTemplate {
		s.templates++
	}
}

func (s *splitter) pop() {
	if len(s.open) == 0 {
		return
	}
	if s.open[len(s.open)-1].isTemplate {
		s.templates--
	}
	s.open = s.open[:len(s.open)-1]
}
