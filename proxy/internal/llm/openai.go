package llm

import (
	"net/http"
	"time"
)

// openAI is OpenAI's chat, completions, responses and embeddings.
type openAI struct{}

var (
	openAIRequest             = new(fieldSet)
	openAIModel               = openAIRequest.add("model")
	openAIStream              = openAIRequest.add("stream")
	openAIStreamOptions       = openAIRequest.add("stream_options")
	openAIIncludeUsage        = openAIRequest.add("stream_options.include_usage")
	openAIMaxTokens           = openAIRequest.add("max_tokens")
	openAIMaxCompletionTokens = openAIRequest.add("max_completion_tokens")
	openAIMaxOutputTokens     = openAIRequest.add("max_output_tokens")
	openAIChoices             = openAIRequest.add("n")
	openAIBestOf              = openAIRequest.add("best_of")
	openAIPrompt              = openAIRequest.add("prompt.[]")
	openAIMessages            = openAIRequest.add("messages")
	// llama.cpp prefers its own name for the cap.
	openAIPredict = openAIRequest.add("n_predict")

	openAIEvent  = new(fieldSet)
	openAIChoice = openAIEvent.add("choices.[]")
	openAIError  = openAIEvent.add("error")
	// openAIUsages has the spelling of chat and completions first.
	openAIUsages = []openAIUsage{
		newOpenAIUsage("usage.", "prompt", "completion"),
		newOpenAIUsage("usage.", "input", "output"),
		newOpenAIUsage("response.usage.", "input", "output"),
	}
)

// openAIUsage is the fields of one spelling of the usage object.
type openAIUsage struct{ input, cached, output, total *field }

func newOpenAIUsage(at, input, output string) openAIUsage {
	return openAIUsage{
		input:  openAIEvent.add(at + input + "_tokens"),
		cached: openAIEvent.add(at + input + "_tokens_details.cached_tokens"),
		output: openAIEvent.add(at + output + "_tokens"),
		total:  openAIEvent.add(at + "total_tokens"),
	}
}

func (openAI) At(string) Format         { return openAI{} }
func (openAI) requestFields() *fieldSet { return openAIRequest }
func (openAI) eventFields() *fieldSet   { return openAIEvent }

func (openAI) endpoint(path string) endpoint {
	switch {
	case endsWith(path, "/completions", "/responses"):
		return generatingEndpoint
	case endsWith(path, "/embeddings"):
		return embeddingEndpoint
	case endsWith(path, "/responses/input_tokens"):
		return freeEndpoint
	}
	return unknownEndpoint
}

// readRequest takes only the caps that the endpoint has, because a backend ignores the others.
func (openAI) readRequest(r *Request, body *requestBody, call *Call) {
	call.Model = body.text(openAIModel)
	call.Streams = body.flag(openAIStream, false)
	if endsWith(r.Path, "/responses") {
		call.maxOutput = body.greatest(openAIMaxOutputTokens)
		return
	}
	call.answers = body.factor(openAIChoices, openAIBestOf)
	call.maxOutput = body.greatest(openAIMaxTokens, openAIMaxCompletionTokens, openAIMaxOutputTokens, openAIPredict)
	isChat := endsWith(r.Path, "/chat/completions")
	if capped := body.has(openAIMaxTokens) || (isChat && body.has(openAIMaxCompletionTokens)); !capped && endsWith(r.Path, "/completions") {
		call.maxOutput = 0
	}
	// Each of several prompts gets its own answers. A list of numbers is the tokens of one prompt.
	if prompt := body.at(openAIPrompt); prompt.kind == text || prompt.kind == array {
		call.answers = product(call.answers, int64(prompt.times))
	}
	// The other endpoints that stream refuse the option. A route may hide a chat's path in its URL.
	if call.Streams && (endsWith(r.Path, "/completions") || body.has(openAIMessages)) {
		askForUsage(body, call)
	}
}

func askForUsage(body *requestBody, call *Call) {
	switch {
	case !body.is(openAIStreamOptions, object):
		call.usageEdit = body.setMember(&openAIRequest.root, openAIStreamOptions, `{"include_usage":true}`)
	case !body.flag(openAIIncludeUsage, false):
		call.usageEdit = body.setMember(openAIStreamOptions, openAIIncludeUsage, "true")
	}
}

func (openAI) readEvent(event *document, usage *Usage) eventKind {
	for i, fields := range openAIUsages {
		input, found := event.count(fields.input)
		if !found {
			continue
		}
		// Some servers count the tokens of reasoning only in the total.
		output := max(event.countOr(fields.output, 0), event.countOr(fields.total, 0)-input)
		*usage = Usage{Input: input, CachedInput: min(input, event.countOr(fields.cached, 0)), Output: output}
		switch {
		case event.at(openAIChoice).times > 0:
			// vLLM can put the usage so far in every chunk.
			return runningUsage
		case i == 0:
			return usageChunk
		}
		return finalUsage
	}
	if event.has(openAIError) {
		return errorEvent
	}
	return noUsage
}

// carriesAnswer implements chunkFormat.
func (openAI) carriesAnswer(event *document) bool { return event.at(openAIChoice).times > 0 }

func (openAI) ErrorBody(status int, message, _ string) []byte {
	type detail struct {
		Message string  `json:"message"`
		Type    string  `json:"type"`
		Param   *string `json:"param"`
		Code    *string `json:"code"`
	}
	d := detail{Message: message, Type: "invalid_request_error"}
	switch {
	case status == http.StatusTooManyRequests:
		d.Type = "rate_limit_error"
		d.Code = new("rate_limit_exceeded")
	case status == http.StatusUnauthorized:
		d.Code = new("invalid_api_key")
	case status >= http.StatusInternalServerError:
		d.Type = "server_error"
	}
	return marshal(map[string]detail{"error": d})
}

// LimitHeaders has one set for all three counts of tokens.
func (openAI) LimitHeaders(count string) LimitHeaders {
	noun := map[string]string{"requests": "Requests", "tokens": "Tokens", "input_tokens": "Tokens", "output_tokens": "Tokens"}[count]
	if noun == "" {
		return LimitHeaders{}
	}
	return LimitHeaders{
		Limit: "X-Ratelimit-Limit-" + noun, Remaining: "X-Ratelimit-Remaining-" + noun, Reset: "X-Ratelimit-Reset-" + noun,
		FormatReset: func(wait time.Duration) string { return roundUp(wait, time.Millisecond).String() },
	}
}

func roundUp(d, unit time.Duration) time.Duration { return (d + unit - 1).Truncate(unit) }
