package llm

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net/http"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Request is what ReadCall needs of an HTTP request.
type Request struct {
	Method string
	// Path is decoded, and is the one that the backend gets. Only its end matters.
	Path string
	// Query is raw.
	Query  string
	Header http.Header
	Body   []byte
}

// Call is a request to an LLM API.
type Call struct {
	// Model is empty if the request names none.
	Model string
	// Metered is false for a request that runs no model, such as for the list of models.
	Metered bool
	// Generates is false for a call that has no output tokens, such as for an embedding.
	Generates bool
	// Streams says that the request asks for its answer in events.
	Streams bool

	format   Format
	bodySize int64
	// maxOutput is the cap on each of the answers, or zero if the request states none.
	maxOutput, answers int64
	// usageEdit makes a stream report its usage. It is zero if the stream will do so anyway.
	usageEdit edit
}

// edit replaces the bytes of a body from start up to end.
type edit struct {
	start, end int
	text       string
}

// MaxModelSize bounds a name that goes into logs and bucket keys.
const MaxModelSize = 256

var errNotJSON = errors.New("the request body is not a JSON object")

// CheckHeader refuses a request whose body a backend would decode before it reads it as JSON.
func CheckHeader(header http.Header) error {
	for _, coding := range header["Content-Encoding"] {
		if coding != "" && !strings.EqualFold(coding, "identity") {
			return errors.New("the request body has a Content-Encoding; send it uncompressed")
		}
	}
	for _, contentType := range header["Content-Type"] {
		contentType = strings.ToLower(contentType)
		if strings.Contains(contentType, "multipart/") {
			return errNotJSON
		}
		for _, charset := range strings.Split(contentType, "charset")[1:] {
			charset, _, _ = strings.Cut(charset, ";")
			charset = strings.Trim(charset, "=\" \t")
			if charset != "utf-8" && charset != "utf8" {
				return errors.New("the request body's charset is not UTF-8")
			}
		}
	}
	return nil
}

// ReadCall reads a request. An error is for the client, and means that the request must not be forwarded.
func ReadCall(own Format, r *Request) (Call, error) {
	format := formatOfCall(own, r.Path)
	endpoint := format.endpoint(r.Path)
	if len(r.Body) == 0 && (r.Method != http.MethodPost || endpoint < embeddingEndpoint) {
		return Call{}, nil
	}
	if err := checkTarget(r, own, format); err != nil {
		return Call{}, err
	}
	body := &requestBody{scanner: newScanner(format.requestFields()), bytes: r.Body}
	if err := body.parse(); err != nil {
		return Call{}, err
	}
	call := Call{
		Metered: endpoint != freeEndpoint, Generates: endpoint == generatingEndpoint || endpoint == unknownEndpoint,
		format: format, bodySize: int64(len(r.Body)), answers: 1,
	}
	format.readRequest(r, body, &call)
	if len(call.Model) > MaxModelSize || strings.ContainsFunc(call.Model, unicode.IsControl) {
		body.fail(fmt.Errorf("the name of the model is longer than %d bytes, or holds a control character", MaxModelSize))
	}
	if body.err != nil {
		return Call{}, body.err
	}
	return call, nil
}

// checkTarget refuses a request whose path, query or headers could hide what it uses from one of formats.
func checkTarget(r *Request, formats ...Format) error {
	// A proxy on the way may decode the path, and the backend then sees it end earlier, in another call.
	if strings.ContainsAny(r.Path, "?#") {
		return errors.New("some servers would read this path as that of another call")
	}
	for _, format := range formats {
		if masks, ok := format.(maskFormat); ok {
			if err := masks.checkMask(r); err != nil {
				return err
			}
		}
	}
	return nil
}

// Estimate returns what to reserve for the call. defaultOutput stands in for a cap that the request does not state.
func (c *Call) Estimate(defaultOutput int64) Usage {
	estimate := Usage{Input: tokensIn(c.bodySize)}
	if c.Generates {
		estimate.Output = product(cmp.Or(c.maxOutput, defaultOutput), c.answers)
	}
	return estimate
}

func product(a, b int64) int64 { return int64(min(float64(a)*float64(b), maxCount)) }

// Outgoing returns the parts of the body that the backend gets, and sets the headers that follow from the call.
// body is the one that ReadCall was given.
func (c *Call) Outgoing(body []byte, header http.Header, acceptsGzip bool) [][]byte {
	if !c.Metered {
		return [][]byte{body}
	}
	// Decoding takes more memory than all else that a stream holds.
	header["Accept-Encoding"] = []string{"identity"}
	if acceptsGzip && !c.Streams {
		header["Accept-Encoding"] = []string{"gzip"}
	}
	if !c.hidesUsage() {
		return [][]byte{body}
	}
	deleteDigests(header)
	return [][]byte{body[:c.usageEdit.start], []byte(c.usageEdit.text), body[c.usageEdit.end:]}
}

// hidesUsage reports whether authd asks for a chunk that the client does not expect.
func (c *Call) hidesUsage() bool { return c.usageEdit != edit{} }

// deleteDigests removes the headers that a change of the body would make wrong.
func deleteDigests(header http.Header) {
	for _, name := range []string{"Content-Digest", "Repr-Digest", "Digest", "Content-Md5"} {
		delete(header, name)
	}
}

// requestBody is a request's JSON. Its methods refuse a field of the wrong type, because some backends would
// convert it: to those, "true" and 1 are true.
type requestBody struct {
	scanner
	bytes []byte
	// err is the first fault that was found.
	err error
}

func (b *requestBody) fail(err error) { b.err = cmp.Or(b.err, err) }

func (b *requestBody) parse() error {
	rest := b.bytes[b.scan(b.bytes):]
	if b.state != complete || b.at(&b.fields.root).kind != object || len(bytes.Trim(rest, " \t\r\n")) > 0 {
		return errNotJSON
	}
	if !utf8.Valid(b.bytes) {
		return errors.New("the request body is not valid UTF-8")
	}
	for _, f := range b.fields.all {
		switch v := b.at(f); {
		case v.misspelt:
			return fmt.Errorf("the request body has a key that some servers would take for %q", f.path)
		case v.times > 1 && f.name != "[]":
			return repeated(f)
		}
	}
	return nil
}

func repeated(f *field) error { return fmt.Errorf("the request body has %q more than once", f.path) }

// is reports whether f has a value of this kind. Any other but null is a fault.
func (b *requestBody) is(f *field, wanted kind) bool {
	if b.has(f) && b.at(f).kind != wanted {
		names := map[kind]string{boolean: "true or false", number: "a number", text: "a string", object: "an object"}
		b.fail(fmt.Errorf("%q in the request body must be %s", f.path, names[wanted]))
	}
	return b.at(f).kind == wanted
}

func (b *requestBody) text(f *field) (decoded string) {
	if v := b.at(f); b.is(f, text) {
		_ = json.Unmarshal(b.bytes[v.start:v.end], &decoded) // parse has checked it
	}
	return decoded
}

func (b *requestBody) flag(f *field, fallback bool) bool {
	if b.is(f, boolean) {
		return b.isTrue(f)
	}
	return fallback
}

// greatest returns the greatest of the numbers at fields, since backends differ in which they prefer. It is
// zero if there is none, or if one is below 1, which some backends take for "no limit".
func (b *requestBody) greatest(fields ...*field) (greatest int64) {
	unlimited := false
	for _, f := range fields {
		if !b.is(f, number) {
			continue
		}
		if math.IsNaN(b.at(f).number) {
			b.fail(fmt.Errorf("%q in the request body has too many digits", f.path))
		}
		unlimited = unlimited || b.at(f).number < 1
		greatest = max(greatest, b.countOr(f, 0))
	}
	if unlimited {
		return 0
	}
	return greatest
}

// factor returns the greatest of the numbers at fields, and at least 1.
func (b *requestBody) factor(fields ...*field) int64 {
	factor := int64(1)
	for _, f := range fields {
		factor = max(factor, b.greatest(f))
	}
	return factor
}

// setMember returns the edit that gives member, of the object at parent, a value.
func (b *requestBody) setMember(parent, member *field, value string) edit {
	if v := b.at(member); v.kind != absent {
		return edit{v.start, v.end, value}
	}
	at := b.at(parent).start + 1
	added := `"` + member.name + `":` + value
	if bytes.TrimLeft(b.bytes[at:], " \t\r\n")[0] != '}' {
		added += ","
	}
	return edit{at, at, added}
}

// endsWith reports whether path ends with one of suffixes. Backends differ on a final slash, and on letter case.
func endsWith(path string, suffixes ...string) bool {
	path = strings.TrimSuffix(path, "/")
	for _, suffix := range suffixes {
		if start := len(path) - len(suffix); start >= 0 && strings.EqualFold(path[start:], suffix) {
			return true
		}
	}
	return false
}
