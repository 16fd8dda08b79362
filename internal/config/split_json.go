package config

import (
	"bytes"
	"encoding/json"
	"iter"
	"slices"
	"strings"
)

// jsonSplitter cuts valid JSON into one piece for each policy block and each node setting. A piece repeats the keys
// that lead to its value, as in {"route": {"api": {...}}}.
type jsonSplitter struct {
	path  string
	text  []byte
	yield func(piece) bool
	// at is the offset of the next byte to scan.
	at int
	// line is the line of the byte at counted.
	line, counted int
}

// splitJSON yields the pieces of text, which must be valid JSON.
func splitJSON(path string, text []byte) iter.Seq[piece] {
	return func(yield func(piece) bool) {
		s := jsonSplitter{path: path, text: text, yield: yield, line: 1}
		s.value(nil, 0, 1)
	}
}

// value yields the next value, to which keys lead, split through as many more levels of keys as levels says. The
// last of keys starts at the offset keyAt. It returns false once no more pieces are wanted.
func (s *jsonSplitter) value(keys [][]byte, keyAt, levels int) bool {
	first := s.peek()
	if levels > 0 && (first == '{' || first == '[') {
		start := s.at
		s.at++
		switch next := s.peek(); {
		case first == '{' && next == '"':
			return s.members(keys, levels)
		case first == '[' && next == '{':
			return s.elements(keys, levels)
		}
		s.at = start
	}
	start := s.at
	if s.skipValue() > maxBlockTokens {
		s.yield(oversizePiece(s.path, s.lineAt(start)))
		return false
	}
	line := s.lineAt(keyAt)
	var text []byte
	for _, key := range keys {
		text = slices.Concat(text, []byte("{"), key, []byte(":"))
	}
	text = slices.Concat(text, bytes.Repeat(newline, s.lineAt(start)-line), s.text[start:s.at], bytes.Repeat([]byte("}"), len(keys)))
	return s.yield(piece{text: text, line: line})
}

func (s *jsonSplitter) members(keys [][]byte, levels int) bool {
	for s.peek() != '}' {
		keyAt := s.at
		s.skipValue()
		key := s.text[keyAt:s.at]
		inner := levels - 1
		if len(keys) == 0 {
			inner = labelCount(key)
		}
		if !s.value(append(slices.Clip(keys), key), keyAt, inner) {
			return false
		}
	}
	s.at++
	return true
}

// elements yields the parts of an array of objects, which HCL reads as one object with all their keys.
func (s *jsonSplitter) elements(keys [][]byte, levels int) bool {
	for s.peek() != ']' {
		var more bool
		if s.peek() == '{' {
			s.at++
			more = s.members(keys, levels)
		} else {
			more = s.yield(faultyPiece(s.path, s.lineAt(s.at), "a JSON object is required here"))
			s.skipValue()
		}
		if !more {
			return false
		}
	}
	s.at++
	return true
}

// labelCount returns how many labels the policy block that a quoted key names has.
func labelCount(key []byte) int {
	var name string
	_ = json.Unmarshal(key, &name) // the text is valid
	for _, header := range policyHeaders() {
		if header.Type == name {
			return len(header.LabelNames)
		}
	}
	return 0
}

// peek moves past white space and separators, and returns the byte that follows.
func (s *jsonSplitter) peek() byte {
	for strings.IndexByte(" \t\r\n,:", s.text[s.at]) >= 0 {
		s.at++
	}
	return s.text[s.at]
}

// skipValue moves past one value, and returns about how many tokens it has.
func (s *jsonSplitter) skipValue() (tokens int) {
	for depth := 0; ; {
		switch s.peek() {
		case '{', '[':
			depth++
			s.at++
		case '}', ']':
			depth--
			s.at++
		case '"':
			tokens += s.skipString()
		default:
			for s.at < len(s.text) && strings.IndexByte(" \t\r\n,]}", s.text[s.at]) < 0 {
				s.at++
			}
		}
		// The separator that follows is a token too.
		tokens += 2
		if depth == 0 {
			return tokens
		}
	}
}

// skipString returns about how many more tokens the string has as a template.
func (s *jsonSplitter) skipString() (tokens int) {
	start := s.at
	for s.at++; s.text[s.at] != '"'; s.at++ {
		switch s.text[s.at] {
		case '\\':
			s.at++
			tokens++
		case '$', '%':
			tokens++
		}
	}
	s.at++
	if text := s.text[start:s.at]; bytes.Contains(text, []byte("${")) || bytes.Contains(text, []byte("%{")) {
		return len(text)
	}
	return tokens
}

// lineAt must be given offsets in order.
func (s *jsonSplitter) lineAt(offset int) int {
	s.line += bytes.Count(s.text[s.counted:offset], newline)
	s.counted = offset
	return s.line
}
