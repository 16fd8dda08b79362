package llm

// ollama is Ollama's own chat, generate and embed.
type ollama struct{}

var (
	ollamaRequest = new(fieldSet)
	ollamaModel   = ollamaRequest.add("model")
	ollamaStream  = ollamaRequest.add("stream")
	ollamaPredict = ollamaRequest.add("options.num_predict")

	ollamaEvent       = new(fieldSet)
	ollamaError       = ollamaEvent.add("error")
	ollamaPromptCount = ollamaEvent.add("prompt_eval_count")
	ollamaOutputCount = ollamaEvent.add("eval_count")
)

func (ollama) requestFields() *fieldSet         { return ollamaRequest }
func (ollama) eventFields() *fieldSet           { return ollamaEvent }
func (ollama) LimitHeaders(string) LimitHeaders { return LimitHeaders{} }

// At knows that Ollama also serves OpenAI's and Anthropic's paths, in their formats.
func (ollama) At(path string) Format {
	if (ollama{}).endpoint(path) != unknownEndpoint {
		return ollama{}
	}
	for _, other := range []Format{openAI{}, anthropic{}} {
		if other.endpoint(path) != unknownEndpoint {
			return other
		}
	}
	return ollama{}
}

func (ollama) endpoint(path string) endpoint {
	switch {
	case endsWith(path, "/api/chat", "/api/generate"):
		return generatingEndpoint
	case endsWith(path, "/api/embed", "/api/embeddings"):
		return embeddingEndpoint
	case endsWith(path, "/api/show", "/api/pull", "/api/push", "/api/create", "/api/copy", "/api/delete"):
		return freeEndpoint
	}
	return unknownEndpoint
}

func (ollama) readRequest(_ *Request, body *requestBody, call *Call) {
	call.Model = body.text(ollamaModel)
	call.Streams = body.flag(ollamaStream, call.Generates)
	call.maxOutput = body.greatest(ollamaPredict)
}

// readEvent takes either count as the end, because Ollama leaves out one that is zero.
func (ollama) readEvent(event *document, usage *Usage) eventKind {
	input, hasInput := event.count(ollamaPromptCount)
	output, hasOutput := event.count(ollamaOutputCount)
	switch {
	case hasInput || hasOutput:
		*usage = Usage{Input: input, Output: output}
		return finalUsage
	case event.has(ollamaError):
		return errorEvent
	}
	return noUsage
}

func (ollama) ErrorBody(_ int, message, _ string) []byte {
	return marshal(map[string]string{"error": message})
}
