package llm

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"strings"
)

// gemini is Google's generateContent, streamGenerateContent and embedContent.
type gemini struct{}

// The API takes each name in two spellings.
var (
	geminiRequest    = new(fieldSet)
	geminiModel      = geminiRequest.add("model")
	geminiConfigs    = geminiSpellings([]string{""}, "generationConfig", "generation_config")
	geminiMaxTokens  = geminiSpellings(geminiInConfig, "maxOutputTokens", "max_output_tokens")
	geminiCandidates = geminiSpellings(geminiInConfig, "candidateCount", "candidate_count")
	geminiInConfig   = []string{"generationConfig.", "generation_config."}

	geminiEvent        = new(fieldSet)
	geminiError        = geminiEvent.add("error")
	geminiPromptCount  = geminiEvent.add("usageMetadata.promptTokenCount")
	geminiCachedCount  = geminiEvent.add("usageMetadata.cachedContentTokenCount")
	geminiToolCount    = geminiEvent.add("usageMetadata.toolUsePromptTokenCount")
	geminiAnswerCount  = geminiEvent.add("usageMetadata.candidatesTokenCount")
	geminiThoughtCount = geminiEvent.add("usageMetadata.thoughtsTokenCount")
	geminiTotalCount   = geminiEvent.add("usageMetadata.totalTokenCount")
)

func geminiSpellings(prefixes []string, names ...string) (fields []*field) {
	for _, prefix := range prefixes {
		for _, name := range names {
			fields = append(fields, geminiRequest.add(prefix+name))
		}
	}
	return fields
}

func (gemini) At(string) Format                 { return gemini{} }
func (gemini) requestFields() *fieldSet         { return geminiRequest }
func (gemini) eventFields() *fieldSet           { return geminiEvent }
func (gemini) LimitHeaders(string) LimitHeaders { return LimitHeaders{} }

func (gemini) endpoint(path string) endpoint {
	switch {
	case endsWith(path, ":generateContent", ":streamGenerateContent"):
		return generatingEndpoint
	case endsWith(path, ":embedContent", ":batchEmbedContents"):
		return embeddingEndpoint
	case endsWith(path, ":countTokens"):
		return freeEndpoint
	}
	return unknownEndpoint
}

func (gemini) readRequest(r *Request, body *requestBody, call *Call) {
	inBody := strings.TrimPrefix(body.text(geminiModel), "models/")
	call.Model = cmp.Or(geminiModelIn(r.Path), inBody)
	if inBody != "" && inBody != call.Model {
		body.fail(errors.New("the path and the request body name different models"))
	}
	for _, spellings := range [][]*field{geminiConfigs, geminiMaxTokens, geminiCandidates} {
		given := 0
		for _, f := range spellings {
			given += int(body.at(f).times)
		}
		if given > 1 {
			body.fail(repeated(spellings[0]))
		}
	}
	call.Streams = endsWith(r.Path, ":streamGenerateContent")
	call.maxOutput = body.greatest(geminiMaxTokens...)
	call.answers = body.factor(geminiCandidates...)
}

// geminiModelIn returns M of a path that ends in "/models/M:method", or "" if it names no method.
func geminiModelIn(path string) string {
	colon := strings.LastIndexByte(path, ':')
	if colon < 0 {
		return ""
	}
	path = path[:colon]
	if _, model, found := strings.Cut(path, "/models/"); found {
		return model
	}
	if _, model, found := strings.Cut(path, "/tunedModels/"); found {
		return "tunedModels/" + model
	}
	return path[strings.LastIndexByte(path, '/')+1:]
}

// checkMask implements maskFormat.
func (gemini) checkMask(r *Request) error {
	if asksForSomeFields(r) {
		return errors.New(`a request cannot choose the response's fields, because it could leave out the usage`)
	}
	return nil
}

// asksForSomeFields reports whether a request has the field mask that every Google API takes.
func asksForSomeFields(r *Request) bool {
	for _, argument := range strings.FieldsFunc(r.Query, func(c rune) bool { return c == '&' || c == ';' }) {
		name, _, _ := strings.Cut(argument, "=")
		name, _ = url.QueryUnescape(name) // a malformed name is none that a server knows
		if strings.EqualFold(strings.TrimPrefix(name, "$"), "fields") {
			return true
		}
	}
	return r.Header["X-Goog-Fieldmask"] != nil
}

func (gemini) readEvent(event *document, usage *Usage) eventKind {
	input := event.countOr(geminiPromptCount, 0) + event.countOr(geminiToolCount, 0)
	output := event.countOr(geminiAnswerCount, 0) + event.countOr(geminiThoughtCount, 0)
	output = max(output, event.countOr(geminiTotalCount, 0)-input)
	switch {
	case input+output > 0:
		*usage = Usage{Input: input, CachedInput: min(input, event.countOr(geminiCachedCount, 0)), Output: output}
		return runningUsage
	case event.has(geminiError):
		return errorEvent
	}
	return noUsage
}

var geminiStatuses = map[int]string{
	http.StatusUnauthorized:       "UNAUTHENTICATED",
	http.StatusForbidden:          "PERMISSION_DENIED",
	http.StatusNotFound:           "NOT_FOUND",
	http.StatusRequestTimeout:     "DEADLINE_EXCEEDED",
	http.StatusTooManyRequests:    "RESOURCE_EXHAUSTED",
	http.StatusBadGateway:         "UNAVAILABLE",
	http.StatusServiceUnavailable: "UNAVAILABLE",
	http.StatusGatewayTimeout:     "DEADLINE_EXCEEDED",
}

func (gemini) ErrorBody(status int, message, _ string) []byte {
	type detail struct {
		Code    int    `json:"code"`
		Message string `json:"message"`
		Status  string `json:"status"`
	}
	fallback := "INVALID_ARGUMENT"
	if status >= http.StatusInternalServerError {
		fallback = "INTERNAL"
	}
	return marshal(map[string]detail{"error": {status, message, cmp.Or(geminiStatuses[status], fallback)}})
}
