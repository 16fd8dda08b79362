package llm

import (
	"cmp"
	"net/http"
	"time"

	"github.com/authd-proxy/authd/internal/wallclock"
)

// anthropic is Anthropic's messages.
type anthropic struct{}

var (
	anthropicRequest   = new(fieldSet)
	anthropicModel     = anthropicRequest.add("model")
	anthropicStream    = anthropicRequest.add("stream")
	anthropicMaxTokens = anthropicRequest.add("max_tokens")

	anthropicEvent = new(fieldSet)
	anthropicError = anthropicEvent.add("error")
	// anthropicStart is in the event message_start. anthropicEnd is in message_delta, and in a whole message.
	anthropicStart = newAnthropicUsage("message.usage.")
	anthropicEnd   = newAnthropicUsage("usage.")
)

type anthropicUsage struct{ input, cacheWrites, cacheReads, output *field }

func newAnthropicUsage(at string) anthropicUsage {
	return anthropicUsage{
		input:       anthropicEvent.add(at + "input_tokens"),
		cacheWrites: anthropicEvent.add(at + "cache_creation_input_tokens"),
		cacheReads:  anthropicEvent.add(at + "cache_read_input_tokens"),
		output:      anthropicEvent.add(at + "output_tokens"),
	}
}

// update replaces each count that the event has, since they are cumulative, and reports whether it has the output's.
func (fields *anthropicUsage) update(event *document, usage *Usage) bool {
	uncached := event.countOr(fields.input, usage.Input-usage.CachedInput-usage.cacheWrites)
	usage.cacheWrites = event.countOr(fields.cacheWrites, usage.cacheWrites)
	usage.CachedInput = event.countOr(fields.cacheReads, usage.CachedInput)
	usage.Input = uncached + usage.cacheWrites + usage.CachedInput
	usage.Output = event.countOr(fields.output, usage.Output)
	_, found := event.count(fields.output)
	return found
}

func (anthropic) At(string) Format         { return anthropic{} }
func (anthropic) requestFields() *fieldSet { return anthropicRequest }
func (anthropic) eventFields() *fieldSet   { return anthropicEvent }

func (anthropic) endpoint(path string) endpoint {
	switch {
	case endsWith(path, "/messages"):
		return generatingEndpoint
	case endsWith(path, "/messages/count_tokens"):
		return freeEndpoint
	}
	return unknownEndpoint
}

func (anthropic) readRequest(_ *Request, body *requestBody, call *Call) {
	call.Model = body.text(anthropicModel)
	call.Streams = body.flag(anthropicStream, false)
	call.maxOutput = body.greatest(anthropicMaxTokens)
}

func (anthropic) readEvent(event *document, usage *Usage) eventKind {
	switch {
	case anthropicStart.update(event, usage):
		return partialUsage
	case anthropicEnd.update(event, usage):
		return finalUsage
	case event.has(anthropicError):
		return errorEvent
	}
	return noUsage
}

var anthropicErrorTypes = map[int]string{
	http.StatusUnauthorized:          "authentication_error",
	http.StatusForbidden:             "permission_error",
	http.StatusNotFound:              "not_found_error",
	http.StatusRequestEntityTooLarge: "request_too_large",
	http.StatusTooManyRequests:       "rate_limit_error",
	http.StatusGatewayTimeout:        "timeout_error",
}

func (anthropic) ErrorBody(status int, message, requestID string) []byte {
	type detail struct {
		Type    string `json:"type"`
		Message string `json:"message"`
	}
	type body struct {
		Type      string `json:"type"`
		Error     detail `json:"error"`
		RequestID string `json:"request_id,omitempty"`
	}
	fallback := "invalid_request_error"
	if status >= http.StatusInternalServerError {
		fallback = "api_error"
	}
	return marshal(body{"error", detail{cmp.Or(anthropicErrorTypes[status], fallback), message}, requestID})
}

func (anthropic) LimitHeaders(count string) LimitHeaders {
	noun := map[string]string{"requests": "Requests", "tokens": "Tokens", "input_tokens": "Input-Tokens", "output_tokens": "Output-Tokens"}[count]
	if noun == "" {
		return LimitHeaders{}
	}
	prefix := "Anthropic-Ratelimit-" + noun
	return LimitHeaders{
		Limit: prefix + "-Limit", Remaining: prefix + "-Remaining", Reset: prefix + "-Reset",
		FormatReset: func(wait time.Duration) string {
			return wallclock.Now().Add(wait).Round(time.Second).UTC().Format(time.RFC3339)
		},
	}
}
