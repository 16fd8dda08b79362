package llm

// scanner reads one JSON value from parts of any size, and fills in a document. It accepts what encoding/json
// does, up to maxDepth. Unlike json.Decoder it is given its input, and never holds a string, which may be a whole answer.
type scanner struct {
	document
	fields *fieldSet
	state  state
	// offset is the number of bytes that have been read.
	offset int
	// textBytes is the length of the value's strings, but for keys and for the values of envelope keys.
	textBytes int64

	depth int
	// isObject has a bit for each open object or array.
	isObject [maxDepth / 64]uint64
	// open holds the fields of the outermost open objects and arrays. One that the set lacks is nil.
	open [maxFieldDepth]*field
	// next is the field of the value that is being read, or is about to be. It may be nil.
	next *field
	// inEnvelope says that the last key was an envelope key.
	inEnvelope bool

	token
}

const maxDepth = 1024

type state uint8

const (
	wantValue state = iota
	wantValueOrEnd
	wantKey
	wantKeyOrEnd
	wantColon
	wantCommaOrEnd
	inString
	inEscape
	inHex
	inLiteral
	afterMinus
	afterZero
	inInteger
	afterPoint
	inFraction
	afterE
	afterSign
	inExponent
	// complete and invalid are the two ends. Only reset leaves them.
	complete
	invalid
)

func newScanner(fields *fieldSet) scanner {
	return scanner{document: document{make([]value, len(fields.all)+1)}, fields: fields, next: &fields.root}
}

func (s *scanner) reset() {
	clear(s.values)
	*s = scanner{document: s.document, fields: s.fields, next: &s.fields.root}
}

// scan reads p until the value is complete or invalid, and returns the number of bytes that it took.
func (s *scanner) scan(p []byte) (n int) {
	for n < len(p) && s.state < complete {
		taken := 1
		switch c := p[n]; {
		case s.state == inString:
			taken = s.scanString(p[n:])
		case s.state >= afterMinus:
			taken = s.scanNumber(c)
		case s.state > inString:
			s.scanEscapeOrLiteral(c)
		case !isSpace(c):
			s.scanPunctuation(c)
		}
		n += taken
		s.offset += taken
	}
	return n
}

func isSpace(c byte) bool { return c == ' ' || c == '\n' || c == '\r' || c == '\t' }

func (s *scanner) scanPunctuation(c byte) {
	switch {
	case s.state == wantValueOrEnd && c == ']', s.state == wantKeyOrEnd && c == '}':
		s.endContainer()
	case s.state == wantValue, s.state == wantValueOrEnd:
		s.beginValue(c)
	case (s.state == wantKey || s.state == wantKeyOrEnd) && c == '"':
		s.token = token{isKey: true}
		s.state = inString
	case s.state == wantColon && c == ':':
		s.state = wantValue
	case s.state == wantCommaOrEnd:
		s.scanCommaOrEnd(c)
	default:
		s.state = invalid
	}
}

func (s *scanner) scanCommaOrEnd(c byte) {
	level := s.depth - 1
	inObject := s.isObject[level/64]&(1<<(level%64)) != 0
	switch {
	case c == ',' && inObject:
		s.state = wantKey
	case c == ',':
		s.expectItem()
		s.state = wantValue
	case c == '}' && inObject, c == ']' && !inObject:
		s.endContainer()
	default:
		s.state = invalid
	}
}

func (s *scanner) beginValue(c byte) {
	switch {
	case c == '{':
		s.note(object, 0)
		s.beginContainer(true)
	case c == '[':
		s.note(array, 0)
		s.beginContainer(false)
	case c == '"':
		s.note(text, 0)
		s.token = token{}
		s.state = inString
	case c == 't':
		s.note(boolean, 1)
		s.beginLiteral("rue")
	case c == 'f':
		s.note(boolean, 0)
		s.beginLiteral("alse")
	case c == 'n':
		s.note(null, 0)
		s.beginLiteral("ull")
	case c == '-' || isDigit(c):
		s.note(number, 0)
		s.beginNumber(c)
	default:
		s.state = invalid
	}
}

// note records the start of a value, if it is at a field.
func (s *scanner) note(k kind, number float64) {
	if s.next == nil {
		return
	}
	v := s.at(s.next)
	if v.times > 0 {
		s.forgetBelow(s.next)
	}
	*v = value{kind: k, misspelt: v.misspelt, times: v.times + 1, number: number, start: s.offset}
}

// endValue ends a value whose last byte comes before end.
func (s *scanner) endValue(end int) {
	if s.next != nil {
		s.at(s.next).end = end
	}
	s.state = wantCommaOrEnd
	if s.depth == 0 {
		s.state = complete
	}
}

func (s *scanner) beginContainer(isObject bool) {
	level := s.depth
	if level == maxDepth {
		s.state = invalid
		return
	}
	if level < maxFieldDepth {
		s.open[level] = s.next
	}
	s.depth++
	if isObject {
		s.isObject[level/64] |= 1 << (level % 64)
		s.state = wantKeyOrEnd
		return
	}
	s.isObject[level/64] &^= 1 << (level % 64)
	s.expectItem()
	s.state = wantValueOrEnd
}

func (s *scanner) endContainer() {
	s.depth--
	s.next = nil
	s.endValue(0)
}

// container returns the field of the innermost open object or array, or nil.
func (s *scanner) container() *field {
	if s.depth > maxFieldDepth {
		return nil
	}
	return s.open[s.depth-1]
}

func (s *scanner) expectItem() {
	s.next = nil
	if f := s.container(); f != nil {
		s.next = f.item
	}
}

func (s *scanner) endKey() {
	key := s.kept()
	s.state = wantColon
	s.inEnvelope = isEnvelopeKey(key)
	s.next = nil
	f := s.container()
	if f == nil {
		return
	}
	exact, similar := f.member(key)
	s.next = exact
	if similar != nil {
		s.at(similar).misspelt = true
	}
}

// isEnvelopeKey reports whether a key's value is no output of a model. Streams repeat these in every event. Any
// other string counts as output, so an unknown shape errs towards paying more.
func isEnvelopeKey(key []byte) bool {
	switch string(key) {
	case "id", "object", "type", "role", "model", "modelVersion", "responseId", "item_id", "created_at", "createTime", "status",
		"system_fingerprint", "service_tier", "obfuscation", "finish_reason", "finishReason", "stop_reason", "done_reason":
		return true
	}
	return false
}
