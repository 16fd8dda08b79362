//go:build external

package proxy

import (
	"compress/gzip"
	"context"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

const (
	sdkAnswer   = `"Héllo, \"usage\""`
	sdkResponse = `{"object":"response","output":[{"type":"message","content":[{"type":"output_text","text":` + sdkAnswer + `}]}],` +
		`"usage":{"input_tokens":10,"output_tokens":20,"total_tokens":30}}`
)

// sdkReply returns what a server would answer. Each call uses 10 tokens of input and, but for an embedding, 20 of output.
func sdkReply(path, request string) string {
	named := func(name, fields string) string {
		return fmt.Sprintf("event: %s\ndata: {\"type\":%[1]q%s}\n\n", name, fields)
	}
	switch streams := strings.Contains(request, `"stream":true`); {
	case path == "/v1/chat/completions" && streams:
		stream := `data: {"choices":[{"delta":{"content":` + sdkAnswer + `}}],"usage":null}` + "\n\n"
		if strings.Contains(request, `"include_usage":true`) {
			stream += usageChunk
		}
		return stream + streamEnd
	case path == "/v1/chat/completions":
		return `{"choices":[{"message":{"content":` + sdkAnswer + `}}],` + chatUsage + `}`
	case path == "/v1/completions":
		return `{"choices":[{"text":` + sdkAnswer + `}],` + chatUsage + `}`
	case path == "/v1/responses" && streams:
		return named("response.output_text.delta", `,"delta":`+sdkAnswer) + named("response.completed", `,"response":`+sdkResponse)
	case path == "/v1/responses":
		return sdkResponse
	case path == "/v1/embeddings":
		return `{"data":[{"embedding":[0.5,-1e-3]}],"usage":{"prompt_tokens":10,"total_tokens":10}}`
	case streams:
		return named("message_start", `,"message":{"role":"assistant","content":[],"usage":{"input_tokens":10,"output_tokens":1}}`) +
			named("content_block_start", `,"index":0,"content_block":{"type":"text","text":""}`) +
			named("content_block_delta", `,"index":0,"delta":{"type":"text_delta","text":`+sdkAnswer+`}`) +
			named("content_block_stop", `,"index":0`) +
			named("message_delta", `,"delta":{"stop_reason":"end_turn"},"usage":{"output_tokens":20}`) + named("message_stop", "")
	}
	return `{"content":[{"type":"text","text":` + sdkAnswer + `}],"usage":{"input_tokens":10,"output_tokens":20}}`
}

// bytewise sends each byte in a chunk of its own.
type bytewise struct{ http.ResponseWriter }

func (w bytewise) Write(p []byte) (int, error) {
	for i := range p {
		_, _ = w.ResponseWriter.Write(p[i : i+1])
		w.ResponseWriter.(http.Flusher).Flush()
	}
	return len(p), nil
}

func sdkServer(compresses bool) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		request, _ := io.ReadAll(r.Body)
		reply := sdkReply(r.URL.Path, string(request))
		w.Header().Set("Content-Type", "text/event-stream")
		if reply[0] == '{' {
			w.Header().Set("Content-Type", "application/json")
		}
		if !compresses {
			_, _ = io.WriteString(bytewise{w}, reply)
			return
		}
		w.Header().Set("Content-Encoding", "gzip")
		zipped := gzip.NewWriter(bytewise{w})
		_, _ = io.WriteString(zipped, reply)
		_ = zipped.Close()
	}
}

func TestRealSDKsOfOpenAIAndAnthropic(t *testing.T) {
	for name, compresses := range map[string]bool{"plain": false, "compressed": true} {
		t.Run(name, func(t *testing.T) {
			url := newBackend(t, sdkServer(compresses)).URL
			config := quotaHeadersOn + smallModel + `
				user "rich" { tokens = ["rich"] }
				user "poor" { tokens = ["poor"] }
				quota_override "spend" "poor" { rate = 0.00001 }`
			for _, api := range []string{"openai", "anthropic"} {
				config += fmt.Sprintf("\nroute %q {\nmatch { path_prefix = \"/%[1]s\" }\nurl = %q\napi = %[1]q\nstrip_prefix_parts = 1\n}", api, url)
			}
			n := start(t, config+budget("tokens", 100_000, `group_by = "entity_then_ip"`)+budget("spend", 1, `group_by = "entity_then_ip"`))
			n.call("/openai/v1/chat/completions", chat, "Authorization", "Bearer poor").is(http.StatusOK)

			ctx, cancel := context.WithTimeout(t.Context(), 3*testutil.Timeout)
			defer cancel()
			if output, err := exec.CommandContext(ctx, "node", "testdata/sdks/calls.js", "http://"+n.address).CombinedOutput(); err != nil {
				t.Fatalf("%v; \"make test-external\" installs the SDKs:\n%s", err, output)
			}
			n.wantUsed("tokens", "rich", 8*30+10)
			n.wantUsed("spend", "rich", 8*50+10)
		})
	}
}
