package llm

import (
	"encoding/json"
	"time"
)

// Format is the wire format of one API.
type Format interface {
	// At returns the format that a server of this API speaks at a path, which may be that of another API.
	At(path string) Format
	// ErrorBody returns an error in the shape that the API's clients read.
	ErrorBody(status int, message, requestID string) []byte
	// LimitHeaders returns the headers for a quota with this count, or the zero value if the API has none.
	LimitHeaders(count string) LimitHeaders

	// endpoint says what a request to path does.
	endpoint(path string) endpoint
	requestFields() *fieldSet
	// readRequest fills in call from the body's fields.
	readRequest(r *Request, body *requestBody, call *Call)
	eventFields() *fieldSet
	// readEvent updates usage from one event, and says what the event is.
	readEvent(event *document, usage *Usage) eventKind
}

var formats = map[string]Format{"openai": openAI{}, "anthropic": anthropic{}, "gemini": gemini{}, "ollama": ollama{}}

// FormatOf returns the format of the API that a route names, or nil if that is no LLM API.
func FormatOf(api string) Format { return formats[api] }

// formatOfCall returns the format in which to read a request to path, on a route whose format is own. Many
// servers also serve other APIs' calls, and a client must not hide its cap or its usage by choosing one of those.
// Only own can make a path free.
func formatOfCall(own Format, path string) Format {
	own = own.At(path)
	if own.endpoint(path) != unknownEndpoint {
		return own
	}
	for _, other := range []Format{openAI{}, anthropic{}, gemini{}, ollama{}} {
		if other.endpoint(path) >= embeddingEndpoint {
			return other
		}
	}
	return own
}

// maskFormat is a Format whose servers let any request choose the response's fields.
type maskFormat interface {
	// checkMask refuses a request that does so.
	checkMask(r *Request) error
}

// LimitHeaders names, in canonical form, the headers that describe one rate limit.
type LimitHeaders struct {
	Limit, Remaining, Reset string
	// FormatReset returns the value of Reset for a bucket that is full after wait.
	FormatReset func(wait time.Duration) string
}

// endpoint is what the requests to one path do.
type endpoint uint8

const (
	// unknownEndpoint may do anything, so a request with a body is taken to generate output.
	unknownEndpoint endpoint = iota
	// freeEndpoint runs no model.
	freeEndpoint
	// embeddingEndpoint reads input, and generates nothing.
	embeddingEndpoint
	generatingEndpoint
)

// eventKind is what an event says about usage.
type eventKind uint8

const (
	noUsage eventKind = iota
	// partialUsage lacks a count, or has only its starting value. It is never taken for the call's usage.
	partialUsage
	// runningUsage is the usage so far. It is the call's if the response ends cleanly with no later one.
	runningUsage
	// finalUsage is the call's usage, even if the response then breaks off.
	finalUsage
	// usageChunk is finalUsage in an event that holds nothing else, and that a server sends only on request.
	usageChunk
	// errorEvent is an error under a status of 200.
	errorEvent
)

// Usage is a call's tokens.
type Usage struct {
	// Input includes CachedInput.
	Input, CachedInput int64
	// Output includes the tokens of reasoning.
	Output int64

	// cacheWrites is the part of Input that Anthropic's API reports apart, and may leave out of a later event.
	cacheWrites int64
}

const (
	// maxCount caps a number of tokens, so that sums of them cannot overflow.
	maxCount = 1 << 40
	// bytesPerToken is the usual rule of thumb for English text.
	bytesPerToken = 4
)

func tokensIn(bytes int64) int64 { return (bytes + bytesPerToken - 1) / bytesPerToken }

// marshal encodes a value that holds only text and numbers, which cannot fail.
func marshal[T any](value T) []byte {
	body, _ := json.Marshal(value)
	return append(body, '\n')
}
