package llm

import (
	"bytes"
	"net/http"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

const (
	chatPath   = "/v1/chat/completions"
	geminiPath = "/v1beta/models/flash:generateContent"
)

func readCall(api, target, body string) (Call, error) {
	path, query, _ := strings.Cut(target, "?")
	return ReadCall(FormatOf(api), &Request{Method: http.MethodPost, Path: path, Query: query, Body: []byte(body)})
}

func TestWhatACallReserves(t *testing.T) {
	const fallback = 4096
	for _, c := range []struct {
		api, path, body, model string
		output                 int64
	}{
		{"openai", chatPath, `{"model":"a\u002fb","max_tokens":10,"n":3}`, "a/b", 30},
		{"openai", chatPath, `{"max\u005ftokens":1e1,"max_completion_tokens":20.5,"n":null}`, "", 21},
		{"openai", chatPath, `{"max_tokens":null,"n":2}`, "", 2 * fallback},
		{"openai", chatPath, `{"max_tokens":5,"n_predict":-1}`, "", fallback},
		{"openai", chatPath, `{"max_tokens":0}`, "", fallback},
		{"openai", chatPath, `{"max_output_tokens":1}`, "", fallback},
		{"openai", chatPath, `{"max_tokens":1e400,"n":1e30}`, "", maxCount},
		{"openai", chatPath, `{"messages":[{"model":"x","max_tokens":1,"max_tokens":1}]}`, "", fallback},
		{"openai", "/v1/completions", `{"prompt":["a","b"],"max_tokens":10,"best_of":4,"n":2}`, "", 80},
		{"openai", "/v1/completions", `{"prompt":[1,2,3],"max_tokens":10}`, "", 10},
		{"openai", "/v1/completions", `{"max_completion_tokens":1}`, "", fallback},
		{"openai", "/v1/responses/", `{"max_output_tokens":7,"max_tokens":1}`, "", 7},
		{"openai", "/v1/embeddings", `{"model":"e"}`, "e", 0},
		{"openai", "/", `{"max_tokens":7}`, "", 7},
		{"anthropic", "/v1/messages", `{"model":"c","max_tokens":9}`, "c", 9},
		{"gemini", geminiPath, `{"generationConfig":{"maxOutputTokens":8,"candidateCount":2}}`, "flash", 16},
		{"gemini", geminiPath, `{"model":"models/flash","generation_config":{"max_output_tokens":8}}`, "flash", 8},
		{"gemini", "/v1/tunedModels/t:embedContent", `{}`, "tunedModels/t", 0},
		{"ollama", "/api/chat", `{"model":"l:8b","options":{"num_predict":6}}`, "l:8b", 6},
		{"ollama", "/api/generate", `{"options":{"num_predict":-1},"max_tokens":1}`, "", fallback},
		{"ollama", chatPath, `{"max_tokens":5}`, "", 5},
		{"ollama", "/api/embed", `{}`, "", 0},
		// A cap that the call does not take must not lower the reservation, however the client spells the path.
		{"openai", "/v1/Responses", `{"max_tokens":1}`, "", fallback},
		{"openai", "/api/chat", `{"max_tokens":1}`, "", fallback},
		{"anthropic", chatPath, `{"max_tokens":1,"max_completion_tokens":50,"n":2}`, "", 100},
		{"gemini", "/v1beta/openai/chat/completions", `{"model":"flash","generationConfig":{"maxOutputTokens":1}}`, "flash", fallback},
		// Another API's free call is not free.
		{"openai", "/api/copy", `{}`, "", fallback},
	} {
		call, err := readCall(c.api, c.path, c.body)
		want := Usage{Input: int64(len(c.body)+3) / 4, Output: c.output}
		if err != nil || !call.Metered || call.Model != c.model || call.Estimate(fallback) != want {
			t.Errorf("%s %s gave %+v, %+v and %v", c.path, c.body, call, call.Estimate(fallback), err)
		}
	}
}

func TestCallsThatRunNoModelAreNotMetered(t *testing.T) {
	for _, c := range [][3]string{
		{"openai", "/v1/responses/r1/cancel", ""}, {"openai", "/v1/responses/input_tokens", "{}"}, {"anthropic", "/v1/messages/count_tokens", "{}"},
		{"gemini", "/v1/models/flash:countTokens", "{}"}, {"ollama", "/api/show", "{}"},
	} {
		if call, err := readCall(c[0], c[1], c[2]); err != nil || call.Metered {
			t.Errorf("%s gave %+v and %v", c[1], call, err)
		}
	}
}

func TestABodyThatCouldBeReadInTwoWaysIsRefused(t *testing.T) {
	for _, c := range [][4]string{
		{"openai", chatPath, ``, "not a JSON object"},
		{"openai", chatPath, `[]`, "not a JSON object"},
		{"openai", chatPath, `{}{"model":"a"}`, "not a JSON object"},
		{"openai", chatPath, "\ufeff{}", "not a JSON object"},
		{"openai", chatPath, `{"a":` + strings.Repeat("[", maxDepth) + strings.Repeat("]", maxDepth) + `}`, "not a JSON object"},
		{"openai", chatPath, "{\"mod\xffel\":1}", "UTF-8"},
		{"openai", chatPath, `{"model":"a","mod\u0065l":"b"}`, `"model" more than once`},
		{"openai", chatPath, `{"max_tokens":1,"max_tokens":null}`, `"max_tokens" more than once`},
		{"openai", chatPath, `{"stream_options":{"include_usage":true},"stream_options":{}}`, "more than once"},
		{"openai", chatPath, `{"stream_options":{"include_usage":true,"include_usage":false}}`, "more than once"},
		{"openai", chatPath, `{"Model":"b","model":"a"}`, `take for "model"`},
		{"openai", chatPath, `{"model\u0000":"b"}`, `take for "model"`},
		{"openai", chatPath, `{"ſtream":true}`, `take for "stream"`},
		{"openai", chatPath, `{"stream":"true"}`, "must be true or false"},
		{"openai", chatPath, `{"stream":true,"stream_options":[]}`, "must be an object"},
		{"openai", chatPath, `{"n":"100"}`, "must be a number"},
		{"openai", chatPath, `{"n":1` + strings.Repeat("0", 70) + `e-68}`, "too many digits"},
		{"openai", chatPath, `{"model":["a"]}`, "must be a string"},
		{"openai", chatPath, `{"model":"a\u0000b"}`, "control character"},
		{"openai", chatPath, `{"model":"` + strings.Repeat("a", 257) + `"}`, "longer than"},
		{"anthropic", "/v1/messages", `{"max_tokens":1,"max_tokens":2}`, "more than once"},
		{"gemini", geminiPath, `{"generationConfig":{},"generation_config":{}}`, "more than once"},
		{"gemini", geminiPath, `{"generationConfig":{"maxOutputTokens":1,"max_output_tokens":2}}`, "more than once"},
		{"gemini", geminiPath, `{"model":"models/pro"}`, "different models"},
		{"gemini", geminiPath + "?alt=sse&%24fields=candidates", `{}`, "leave out the usage"},
		{"gemini", "/v1beta/openai/chat/completions?fields=choices", `{}`, "leave out the usage"},
		{"openai", geminiPath + "?fields=candidates", `{}`, "leave out the usage"},
		{"ollama", "/api/chat", `{"options":{"num_predict":1},"OPTIONS":{}}`, `take for "options"`},
	} {
		if _, err := readCall(c[0], c[1], c[2]); err == nil || !strings.Contains(err.Error(), c[3]) {
			t.Errorf("%.80s gave %v, want %q", c[2], err, c[3])
		}
	}
	for contentType, refused := range map[string]bool{
		"application/json; charset=UTF-8": false, "text/plain": false, `application/json;charset="utf-7"`: true, "multipart/form-data; boundary=a": true,
	} {
		testutil.Equal(t, "refusing "+contentType, CheckHeader(http.Header{"Content-Type": {contentType}}) != nil, refused)
	}
}

func TestAStreamIsAskedForItsUsage(t *testing.T) {
	for body, want := range map[string]string{
		` {"stream":true}`:                                          ` {"stream_options":{"include_usage":true},"stream":true}`,
		`{"stream":true,"stream_options":null}`:                     `{"stream":true,"stream_options":{"include_usage":true}}`,
		`{"stream":true,"stream_options":{ }}`:                      `{"stream":true,"stream_options":{"include_usage":true }}`,
		`{"stream":true,"stream_options":{"a":1}}`:                  `{"stream":true,"stream_options":{"include_usage":true,"a":1}}`,
		`{"stream":true,"stream_options":{"include_usage": false}}`: `{"stream":true,"stream_options":{"include_usage": true}}`,
		`{"stream":true,"stream_options":{"include_usage":true}}`:   `{"stream":true,"stream_options":{"include_usage":true}}`,
		`{"stream":false}`:                                          `{"stream":false}`,
	} {
		call, err := readCall("openai", chatPath, body)
		testutil.Must(t, err)
		testutil.Equal(t, "the body", string(bytes.Join(call.Outgoing([]byte(body), http.Header{}, true), nil)), want)
		testutil.Equal(t, "hiding for "+body, call.hidesUsage(), body != want)
	}
	call, _ := readCall("openai", "/v1/responses", `{"stream":true}`)
	testutil.Equal(t, "asking a stream that needs no option", call.hidesUsage(), false)
}

func TestAPathThatCouldEndEarlierIsRefused(t *testing.T) {
	for _, mark := range []string{"?", "#"} {
		r := &Request{Method: http.MethodPost, Path: chatPath + mark + "/responses/input_tokens", Body: []byte(`{}`)}
		if _, err := ReadCall(FormatOf("openai"), r); err == nil || !strings.Contains(err.Error(), "another call") {
			t.Errorf("%s gave %v", r.Path, err)
		}
	}
}
