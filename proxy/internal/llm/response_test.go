package llm

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"encoding/json"
	"errors"
	"io"
	"math"
	"net/http"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/authd-proxy/authd/internal/testutil"
)

const (
	chatUsage   = `"usage":{"prompt_tokens":10,"completion_tokens":20,"total_tokens":30,"prompt_tokens_details":{"cached_tokens":4}}`
	answerEvent = `data: {"id":"c1","choices":[{"delta":{"content":"é \"usage\":{\"prompt_tokens\":1}\n\n"}}],"usage":null}` + "\n\n"
	usageEvent  = `data: {"id":"c1","choices":[],` + chatUsage + "}\n\n"
	doneEvent   = "data: [DONE]\n\n"

	responsesUsage = `"usage":{"input_tokens":10,"input_tokens_details":{"cached_tokens":4},"output_tokens":20,"total_tokens":30}`
	messageStart   = "event: message_start\n" +
		`data: {"message":{"usage":{"input_tokens":3,"cache_creation_input_tokens":3,"cache_read_input_tokens":4,"output_tokens":1}}}` + "\n\n"
	geminiUsage = `{"usageMetadata":{"promptTokenCount":8,"toolUsePromptTokenCount":2,"cachedContentTokenCount":4,"candidatesTokenCount":15,"thoughtsTokenCount":5}}`
)

type sample struct {
	name, api, path, request, response string
	usage                              Usage
}

var cachedUsage = Usage{Input: 10, CachedInput: 4, Output: 20}

var samples = []sample{
	{"chat", "openai", chatPath, `{}`, "{\n \"choices\": [{\"usage\":{\"prompt_tokens\":1}}],\n " + chatUsage + "\n}\n", cachedUsage},
	{"hidden chunk", "openai", chatPath, `{"stream":true}`, ": ping\n\n" + answerEvent + answerEvent + usageEvent + doneEvent, cachedUsage},
	{"hidden chunk with CRLF", "openai", chatPath, `{"stream":true}`, strings.ReplaceAll(answerEvent+usageEvent+doneEvent, "\n", "\r\n"), cachedUsage},
	{"usage beside an answer", "openai", chatPath, `{"stream":true}`, `data:{` + chatUsage + `,"choices":[{}]}` + "\n\n" + doneEvent, cachedUsage},
	{"chunk on request", "openai", chatPath, `{"stream":true,"stream_options":{"include_usage":true}}`, answerEvent + usageEvent + doneEvent, cachedUsage},
	{"data in two lines", "openai", chatPath, `{}`, "data: {\ndata: " + chatUsage + "}", cachedUsage},
	{"responses", "openai", "/v1/responses", `{}`, `{` + responsesUsage + `}`, cachedUsage},
	{"responses stream", "openai", "/v1/responses", `{"stream":true}`, `data: {"response":{"usage":null}}` + "\n\nevent: response.completed\n" + `data: {"response":{` + responsesUsage + "}}\n\n", cachedUsage},
	{"embeddings", "openai", "/v1/embeddings", `{}`, `{"data":[{"embedding":[-0.5,1e-3]}],"usage":{"prompt_tokens":10,"total_tokens":10}}`, Usage{Input: 10}},
	{"message", "anthropic", "/v1/messages", `{}`, `{"usage":{"input_tokens":6,"cache_creation_input_tokens":null,"cache_read_input_tokens":4,"output_tokens":20}}`, cachedUsage},
	{"message stream", "anthropic", "/v1/messages", `{"stream":true}`, messageStart + `data: {"usage":{"input_tokens":null,"output_tokens":20}}` + "\n\n" + `data: {"type":"message_stop"}` + "\n\n", cachedUsage},
	{"gemini", "gemini", geminiPath, `{}`, geminiUsage, cachedUsage},
	{"gemini stream", "gemini", geminiPath, `{}`, `data: {"usageMetadata":{"promptTokenCount":8}}` + "\r\n\r\ndata: " + geminiUsage + "\r\n\r\n" + `data: {"usageMetadata":{}}` + "\r\n\r\n", cachedUsage},
	{"gemini array", "gemini", geminiPath, `{}`, "[{\"candidates\":[]}\n,\r\n" + geminiUsage + "\n]", cachedUsage},
	{"ollama", "ollama", "/api/chat", `{}`, `{"message":{"content":"a"}}` + "\n{junk\n" + `{"done":true,"prompt_eval_count":10,"eval_count":20}` + "\n", Usage{Input: 10, Output: 20}},
	{"ollama embed", "ollama", "/api/embed", `{}`, `{"embeddings":[[0.1]],"prompt_eval_count":10}`, Usage{Input: 10}},
	{"an error alone", "openai", chatPath, `{"stream":true}`, `data: {"error":{"message":"overloaded"}}` + "\n\n", Usage{}},
}

// relay returns what the client gets of a response, and its usage.
func relay(t *testing.T, call *Call, header http.Header, body io.Reader) (got string, usage Usage, reported bool) {
	r := NewResponse(call, header, -1, body)
	defer r.Close()
	relayed, err := io.ReadAll(r)
	if err != nil && !errors.Is(err, io.ErrClosedPipe) {
		t.Fatal(err)
	}
	usage, reported = r.Usage()
	usage.cacheWrites = 0
	return string(relayed), usage, reported
}

func (s *sample) call(t *testing.T) *Call {
	call, err := readCall(s.api, s.path, s.request)
	testutil.Must(t, err)
	return &call
}

func (s *sample) forClient(call *Call) string {
	if !call.hidesUsage() {
		return s.response
	}
	return strings.NewReplacer(usageEvent, "", strings.ReplaceAll(usageEvent, "\n", "\r\n"), "").Replace(s.response)
}

func TestAnotherAPIsCallIsReadInItsOwnFormat(t *testing.T) {
	t.Parallel()
	for api := range formats {
		for _, s := range samples {
			s.api = api
			call := s.call(t)
			if got, usage, reported := relay(t, call, http.Header{}, strings.NewReader(s.response)); got != s.forClient(call) || usage != s.usage || !reported {
				t.Errorf("%s, on a route for %s, gave %+v, %t and %q", s.name, api, usage, reported, got)
			}
		}
	}
}

func TestUsageIsReadWhereverAResponseIsCut(t *testing.T) {
	t.Parallel()
	for _, s := range samples {
		call := s.call(t)
		bodies := []io.Reader{iotest.OneByteReader(strings.NewReader(s.response)), iotest.DataErrReader(strings.NewReader(s.response))}
		for cut := range len(s.response) {
			bodies = append(bodies, io.MultiReader(strings.NewReader(s.response[:cut]), strings.NewReader(s.response[cut:])))
		}
		for i, body := range bodies {
			if got, usage, reported := relay(t, call, http.Header{}, body); got != s.forClient(call) || usage != s.usage || !reported {
				t.Fatalf("%s, in way %d, gave %+v, %t and %q", s.name, i, usage, reported, got)
			}
		}
	}
}

func TestUsageIsReadFromACompressedResponse(t *testing.T) {
	t.Parallel()
	raw, err := flate.NewWriter(nil, flate.BestSpeed)
	testutil.Must(t, err)
	for _, c := range []struct {
		coding string
		writer interface {
			io.WriteCloser
			Reset(io.Writer)
		}
	}{{"gzip", gzip.NewWriter(nil)}, {"deflate", zlib.NewWriter(nil)}, {"deflate", raw}} {
		for _, s := range samples {
			var encoded bytes.Buffer
			c.writer.Reset(&encoded)
			_, _ = io.WriteString(c.writer, s.response)
			testutil.Must(t, c.writer.Close())
			call := s.call(t)
			want, wantCoding := encoded.String(), c.coding
			if call.hidesUsage() {
				want = s.forClient(call)
				wantCoding = ""
			}
			for _, body := range []io.Reader{bytes.NewReader(encoded.Bytes()), iotest.OneByteReader(&encoded)} {
				header := http.Header{"Content-Encoding": {c.coding}}
				got, usage, reported := relay(t, call, header, body)
				if got != want || usage != s.usage || !reported || header.Get("Content-Encoding") != wantCoding {
					t.Errorf("%s in %s gave %+v, %t, %v and %q", s.name, c.coding, usage, reported, header, got)
				}
			}
		}
	}
}

func TestAResponseThatCannotBeReadIsPassedOnWhole(t *testing.T) {
	junk := strings.Repeat("junk", 5000)
	for _, request := range []string{`{}`, `{"stream":true}`} {
		call := (&sample{api: "openai", path: chatPath, request: request}).call(t)
		for _, c := range [][2]string{{"", junk}, {"", "{" + junk}, {"", "data: " + junk + "\n\n"}, {"", `{"a":"` + junk}, {"br", junk}, {"gzip", junk}} {
			got, usage, reported := relay(t, call, http.Header{"Content-Encoding": {c[0]}}, strings.NewReader(c[1]))
			if got != c[1] || reported || usage.Output < 4900 || usage.Output > 5100 {
				t.Errorf("%.20q in %q gave %+v, %t and %d bytes", c[1], c[0], usage, reported, len(got))
			}
		}
	}
}

func TestUsageOfAStreamThatBreaksOff(t *testing.T) {
	text := `data: {"id":"a long id","delta":{"text":"` + strings.Repeat("a", 400) + `"}}` + "\n\n"
	running := `data: {"choices":[{}],` + chatUsage + "}\n\n"
	for _, c := range []struct {
		sample
		reported bool
	}{
		{sample{"after message_start", "anthropic", "/v1/messages", `{}`, messageStart + text, Usage{Input: 10, CachedInput: 4, Output: 100}}, false},
		{sample{"after running counts", "gemini", geminiPath, `{}`, "data: " + geminiUsage + "\n\n", cachedUsage}, false},
		{sample{"after output that follows usage", "openai", chatPath, `{}`, usageEvent + text, Usage{Input: 10, CachedInput: 4, Output: 100}}, false},
		{sample{"after an error that follows output", "openai", chatPath, `{}`, text + `data: {"error":{}}` + "\n\n" + doneEvent, Usage{Output: 103}}, false},
		{sample{"after the usage", "openai", chatPath, `{}`, text + usageEvent, cachedUsage}, true},
		{sample{"after the end marker", "openai", chatPath, `{}`, running + doneEvent, cachedUsage}, true},
	} {
		_, usage, reported := relay(t, c.call(t), http.Header{}, io.MultiReader(strings.NewReader(c.response), iotest.ErrReader(io.ErrClosedPipe)))
		// The end marker's own bytes may count as output.
		if reported != c.reported || usage.Input != c.usage.Input || usage.CachedInput != c.usage.CachedInput || usage.Output > c.usage.Output || usage.Output < c.usage.Output-3 {
			t.Errorf("%s: %+v and %t", c.name, usage, reported)
		}
	}
}

// readFunc is an io.Reader.
type readFunc func([]byte) (int, error)

func (f readFunc) Read(p []byte) (int, error) { return f(p) }

func TestOnlyAPossibleUsageChunkIsHeldBack(t *testing.T) {
	call := (&sample{api: "openai", path: chatPath, request: `{"stream":true}`}).call(t)
	for _, sent := range []string{answerEvent, ": ping\n", doneEvent, `data: {"choices":[{"delta`, "data: {}\r\n\r\n", `data: {"a":"` + strings.Repeat("a", 2*maxHeld)} {
		waits := readFunc(func([]byte) (int, error) {
			t.Fatalf("%.40q is held until more comes", sent)
			return 0, nil
		})
		r := NewResponse(call, http.Header{}, -1, io.MultiReader(iotest.OneByteReader(strings.NewReader(sent)), waits))
		_, err := io.ReadFull(r, make([]byte, len(sent)))
		testutil.Must(t, err)
	}
}

func TestALongResponseTakesNoMoreMemory(t *testing.T) {
	call := (&sample{api: "openai", path: chatPath, request: `{"stream":true}`}).call(t)
	buffer := make([]byte, 1<<10)
	allocations := func(events int) float64 {
		body := strings.Repeat(answerEvent, events) + `data: {"a":"` + strings.Repeat("a", 100*events) + "\"}\n\n" + usageEvent
		return testing.AllocsPerRun(3, func() {
			r := NewResponse(call, http.Header{}, -1, strings.NewReader(body))
			for err := error(nil); err == nil; {
				_, err = r.Read(buffer)
			}
		})
	}
	if short, long := allocations(100), allocations(1000); long > short+2 {
		t.Errorf("100 events take %v allocations, and 1,000 take %v", short, long)
	}
}

// decodeLike fills in d from a value that encoding/json has decoded.
func decodeLike(d *document, f *field, decoded any) {
	v := d.at(f)
	d.forgetBelow(f)
	*v = value{kind: null, times: v.times + 1}
	switch decoded := decoded.(type) {
	case bool:
		v.kind = boolean
	case string:
		v.kind = text
	case json.Number:
		v.kind = number
		v.number, _ = decoded.Float64()
		if len(decoded) >= maxKept {
			v.number = math.NaN()
		}
	case []any:
		v.kind = array
		for i := 0; f.item != nil && i < len(decoded); i++ {
			decodeLike(d, f.item, decoded[i])
		}
	case map[string]any:
		v.kind = object
		for _, m := range f.members {
			if member, found := decoded[m.name]; found {
				decodeLike(d, m, member)
			}
		}
	}
}

func FuzzUsageIsReadAsEncodingJSONReadsIt(f *testing.F) {
	for _, s := range samples {
		for line := range strings.Lines(s.response) {
			f.Add([]byte(strings.TrimPrefix(line, "data:")), uint8(7))
		}
	}
	for _, seed := range []string{
		`{"usage":{"prompt_tokens":1},"usage":{"completion_tokens":2}}`, `{"\u0075sage":{"prompt_tokens":1.5E+2}}`, `{"eval_count":-0,"a":[true,false,null,{}]}`,
		`{"eval_count":01}`, `{"eval_count":1.}`, `{"a":"\ud83d\u12"}`, `{"a":1,}`, `[1,]`, `{"a":[}]`, `-`, `12`,
	} {
		f.Add([]byte(seed), uint8(0))
	}
	f.Fuzz(func(t *testing.T, data []byte, step uint8) {
		if bytes.Count(data, []byte("["))+bytes.Count(data, []byte("{")) > maxDepth {
			t.Skip()
		}
		for api, format := range formats {
			s := newScanner(format.eventFields())
			// The space ends a number.
			rest := append(bytes.Clone(data), ' ')
			for len(rest) > 0 && s.state < complete {
				rest = rest[s.scan(rest[:min(len(rest), int(step)+1)]):]
			}
			valid := s.state == complete && len(bytes.Trim(rest, " \t\r\n")) == 0
			testutil.Equal(t, "validity", valid, json.Valid(data))
			if valid {
				compareWithEncodingJSON(t, api, data, &s.document)
			}
			call := &Call{format: format, Generates: true}
			relayed, _, _ := relay(t, call, http.Header{}, bytes.NewReader(data))
			testutil.Equal(t, "what the client gets", relayed, string(data))
		}
		hiding := &Call{format: openAI{}, usageEdit: edit{text: "x"}}
		if relayed, _, _ := relay(t, hiding, http.Header{}, bytes.NewReader(data)); !bytes.Contains(data, []byte("data:")) {
			testutil.Equal(t, "what the client gets of a body with no event", relayed, string(data))
		}
	})
}

func compareWithEncodingJSON(t *testing.T, api string, data []byte, got *document) {
	format := formats[api]
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	var decoded any
	testutil.Must(t, decoder.Decode(&decoded))
	want := &document{make([]value, len(got.values))}
	decodeLike(want, &format.eventFields().root, decoded)
	var gotUsage, wantUsage Usage
	testutil.Equal(t, api+"'s kind of event", format.readEvent(got, &gotUsage), format.readEvent(want, &wantUsage))
	testutil.Equal(t, api+"'s usage", gotUsage, wantUsage)
	if _, isObject := decoded.(map[string]any); isObject {
		m := meter{format: format, scanner: newScanner(format.eventFields())}
		m.write(data)
		testutil.Equal(t, api+"'s usage in a whole body", m.usage, wantUsage)
	}
}
