package proxy

import (
	"bufio"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/proxy/internal/llm"
)

const (
	chatPath = "/v1/chat/completions"
	// chat and streamedChat reserve 9 and 12 tokens for their input, and 100 for their output.
	chat         = `{"model":"small","max_tokens":100}`
	streamedChat = `{"model":"small","max_tokens":100,"stream":true}`

	chatUsage   = `"usage":{"prompt_tokens":10,"completion_tokens":20,"total_tokens":30}`
	answerChunk = `data: {"choices":[{"delta":{"content":"Hello"}}]}` + "\n\n"
	usageChunk  = `data: {"choices":[],` + chatUsage + "}\n\n"
	streamEnd   = "data: [DONE]\n\n"

	// smallModel makes chatUsage cost 50 millionths.
	smallModel = "\nmodel \"small*\" {\ninput_price = 1\noutput_price = 2\n}\n"
	openAIAPI  = `api = "openai"`
)

// budget returns a quota that is named for its count, and never refills. It has one bucket unless lines say otherwise.
func budget(count string, rate float64, lines ...string) string {
	if !strings.Contains(strings.Join(lines, ""), "group_by") {
		lines = append(lines, `group_by = "none"`)
	}
	return fmt.Sprintf("\nquota \"rate-limit\" %q {\ncount = %[1]q\nrate = %v\nperiod = \"total\"\n%s\n}\n", count, rate, strings.Join(lines, "\n"))
}

// chatServer answers with chatUsage. The query may give it another status or body.
func chatServer(w http.ResponseWriter, r *http.Request) {
	request, _ := io.ReadAll(r.Body)
	if r.URL.Query().Has("fail") {
		w.WriteHeader(http.StatusBadRequest)
	}
	switch {
	case r.URL.Query().Has("body"):
		_, _ = io.WriteString(w, r.URL.Query().Get("body"))
	case !strings.Contains(string(request), `"stream":true`):
		_, _ = io.WriteString(w, `{"choices":[{}],`+chatUsage+`}`)
	case strings.Contains(string(request), `"include_usage":true`):
		_, _ = io.WriteString(w, answerChunk+usageChunk+streamEnd)
	default:
		_, _ = io.WriteString(w, answerChunk+streamEnd)
	}
}

func (n *node) beginCall(client *http.Client, target string, body io.Reader, headers ...string) *http.Response {
	n.t.Helper()
	request, err := http.NewRequest(http.MethodPost, "http://"+n.address+target, body)
	testutil.Must(n.t, err)
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	response, err := client.Do(request)
	testutil.Must(n.t, err)
	return response
}

// call posts a body. headers alternates names and values.
func (n *node) call(target, body string, headers ...string) reply {
	n.t.Helper()
	return readReply(n.t, n.beginCall(n.client, target, strings.NewReader(body), headers...))
}

// wantUsed waits for every request to end, and for a bucket to have used an amount.
func (n *node) wantUsed(name, key string, want int64) {
	n.t.Helper()
	n.logged()
	q := n.view.Definition(policy.Ref{Kind: policy.KindRateLimit, Name: name})
	keys := q.ParseKey(key)
	last := int64(-1)
	testutil.Eventually(n.t, fmt.Sprintf("%s to have used %d of %s", key, want, name), func() bool {
		used, _, err := n.limiter.Used(n.t.Context(), q, keys[len(keys)-1])
		if used != want && used != last {
			n.t.Logf("it has used %d", used)
		}
		last = used
		return err == nil && used == want
	})
}

func (r reply) contains(parts ...string) reply {
	r.t.Helper()
	for _, part := range parts {
		if !strings.Contains(r.body, part) {
			r.t.Errorf("%q is missing from %q", part, r.body)
		}
	}
	return r
}

func allBudgets() string {
	return smallModel + budget("tokens", 1e4) + budget("input_tokens", 1e4) + budget("output_tokens", 1e4) + budget("spend", 0.01) + budget("requests", 100)
}

func TestACallPaysWhatItUsedUnderEachCount(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, client *http.Client) {
		n := start(t, openRoute(newBackend(t, chatServer).URL, openAIAPI)+allBudgets()+budget("bytes_in", 1e4))
		post := func(body io.Reader) string {
			return readReply(t, n.beginCall(client, chatPath, body)).is(http.StatusOK).body
		}
		post(iotest.OneByteReader(strings.NewReader(chat)))
		testutil.Equal(t, "the record", *n.recordOf(chatPath).Usage, traffic.Usage{InputTokens: 10, OutputTokens: 20, Spend: 50})
		testutil.Equal(t, "a stream without usage", post(strings.NewReader(streamedChat)), answerChunk+streamEnd)
		asking := `{"model":"small","stream":true,"stream_options":{"include_usage":true}}`
		testutil.Equal(t, "a stream with usage", post(strings.NewReader(asking)), answerChunk+usageChunk+streamEnd)
		sent := int64(len(chat + streamedChat + asking))
		for count, want := range map[string]int64{"tokens": 90, "input_tokens": 30, "output_tokens": 60, "spend": 150, "requests": 3, "bytes_in": sent} {
			n.wantUsed(count, "*", want)
		}
	})
}

func TestWhatACallPaysWithoutUsage(t *testing.T) {
	t.Parallel()
	b := newBackend(t, chatServer)
	long := strings.Repeat("a", 4000)
	for name, c := range map[string]struct {
		url, query, rule string
		status           int
		tokens           int64
	}{
		"a short answer":          {b.URL, `body={"text":"a"}`, "", 200, 109},
		"a long answer":           {b.URL, `body={"text":"` + long + `"}`, "", 200, 9 + 1000},
		"no JSON":                 {b.URL, "body={" + long[1:], "", 200, 9 + 1000},
		"an error":                {b.URL, "fail", "", 400, 0},
		"an error under 200":      {b.URL, `body={"error":{}}`, "", 200, 0},
		"a dead backend":          {"http://127.0.0.1:1", "", "", 502, 0},
		"an answer of a rule":     {b.URL, "", `action = "respond"`, 200, 0},
		"an answer that is taken": {b.URL, "", "action = \"deny\"\nphase = \"response\"", 403, 109},
	} {
		t.Run(name, func(t *testing.T) {
			if c.rule != "" {
				c.rule = "rule \"r\" {\n" + c.rule + "\n}"
			}
			n := start(t, openRoute(c.url, openAIAPI, c.rule)+budget("tokens", 1e4))
			r := n.call(chatPath+"?"+c.query, chat).is(c.status)
			if body, found := strings.CutPrefix(c.query, "body="); found {
				testutil.Equal(t, "the body", r.body, body)
			}
			n.wantUsed("tokens", "*", c.tokens)
		})
	}
}

func TestAClientThatHangsUpPaysItsReservation(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, client *http.Client) {
		n := start(t, budget("tokens", 1e4)+openRoute(newBackend(t, func(w http.ResponseWriter, r *http.Request) {
			_, _ = io.Copy(io.Discard, r.Body)
			_, _ = io.WriteString(w, answerChunk)
			w.(http.Flusher).Flush()
			<-r.Context().Done()
		}).URL, openAIAPI))
		response := n.beginCall(client, chatPath, strings.NewReader(streamedChat))
		// The backend sends nothing more, so this also shows that an event does not wait for the next.
		_, err := io.ReadFull(response.Body, make([]byte, len(answerChunk)))
		testutil.Must(t, err)
		testutil.Must(t, response.Body.Close())
		testutil.Equal(t, "the record", *n.recordOf(chatPath).Usage, traffic.Usage{InputTokens: 12, OutputTokens: 100, Estimated: true})
		n.wantUsed("tokens", "*", 112)
	})
}

func TestAReservationHoldsOtherCallsBackUntilItIsSettled(t *testing.T) {
	t.Parallel()
	release := make(chan struct{})
	b := newBackend(t, func(w http.ResponseWriter, r *http.Request) {
		request, _ := io.ReadAll(r.Body)
		if !strings.Contains(string(request), "max_tokens") {
			w.(http.Flusher).Flush()
			select {
			case <-release:
			case <-r.Context().Done():
			}
		}
		_, _ = io.WriteString(w, `{`+chatUsage+`}`)
	})
	n := start(t, openRoute(b.URL, openAIAPI)+budget("tokens", 1000))
	// This call states no cap, and 4,096 tokens are more than the bucket, so it reserves all of it.
	first := n.beginCall(n.client, chatPath, strings.NewReader(`{}`))
	n.call(chatPath, chat).is(http.StatusTooManyRequests).has("X-Should-Retry", "false").contains(`"code":"rate_limit_exceeded"`)
	close(release)
	readReply(t, first).is(http.StatusOK)
	n.wantUsed("tokens", "*", 30)
	n.call(chatPath, chat).is(http.StatusOK)
}

func TestABadCallIsNeitherForwardedNorCharged(t *testing.T) {
	t.Parallel()
	b := newBackend(t, chatServer)
	for api, shape := range map[string]string{
		"openai": `{"error":{"message":`, "anthropic": `{"type":"error","error":{"type":`, "gemini": `{"error":{"code":4`, "ollama": `{"error":"`,
	} {
		n := start(t, openRoute(b.URL, fmt.Sprintf("api = %q", api), "max_body_size = 100")+allBudgets())
		large := `{"model":"small","x":"` + strings.Repeat("a", 100) + `"}`
		n.call("/x", large).is(http.StatusRequestEntityTooLarge).contains(shape)
		readReply(t, n.beginCall(n.client, "/x", iotest.HalfReader(strings.NewReader(large)))).is(http.StatusRequestEntityTooLarge).contains(shape)
		n.call("/x", "a secret prompt").is(http.StatusBadRequest).contains(shape, "not a JSON object")
		n.call("/x", `{"model":"small","model":"large"}`).is(http.StatusBadRequest).contains(shape, "more than once")
		n.call("/x", chat, "Content-Encoding", "br").is(http.StatusBadRequest).contains(shape, "Content-Encoding")
		n.call("/x;y", chat).is(http.StatusBadRequest).contains(shape)
		n.call("/x", `{"model":"large"}`).is(http.StatusForbidden).contains(shape, "has no price")
		n.get("/x", "Connection: Upgrade", "Upgrade: websocket").is(http.StatusForbidden).contains(shape)
		n.wantUsed("tokens", "*", 0)
		n.wantUsed("requests", "*", 0)
		if strings.Contains(n.logged(), "secret") {
			t.Errorf("the log has a prompt: %s", n.logged())
		}
	}
	testutil.Equal(t, "the backend's requests", b.requests.Load(), 0)
}

func TestASpentBudgetRefusesOnlyWhatCostsMoney(t *testing.T) {
	t.Parallel()
	b := newBackend(t, chatServer)
	n := start(t, openRoute(b.URL, openAIAPI)+smallModel+budget("spend", 0.00005)+`
		model "small-local" { input_price = 0 }
		route "other" {
			match { path_prefix = "/other" }
			url = "ECHO"
			auth { required = false }
		}`)
	n.call(chatPath, chat).is(http.StatusOK)
	n.wantUsed("spend", "*", 50)
	n.call(chatPath, chat).is(http.StatusTooManyRequests)
	n.call(chatPath, `{"model":"small-local"}`).is(http.StatusOK)
	n.get("/v1/models").is(http.StatusOK)
	testutil.Equal(t, "another route's body", n.call("/other", "no JSON").seen().Body, "no JSON")

	n.write("quota_override \"spend\" \"*\" { rate = 0.001 }")
	n.call(chatPath, chat).is(http.StatusOK)
	n.wantUsed("spend", "*", 100)

	n.write(budget("spend", 0.00005, "shadow = true"))
	n.call(chatPath, `{"model":"unknown"}`).is(http.StatusOK)
}

func TestPrices(t *testing.T) {
	t.Parallel()
	n := start(t, `
		model "*" { output_price = 1 }
		model "org/gpt*" { output_price = 2 }
		model "org/gpt-Small*" { output_price = 3 }
		model "org/gpt-small" { output_price = 4 }
		model "cached" {
			input_price        = 0.15
			cached_input_price = 0.075
			output_price       = 0.6
		}
		model "dear" { input_price = 1e9 }`)
	prices := &n.proxy.tables.Load().prices
	for model, want := range map[string]int64{"": 1, "org/gp": 1, "org/gpt": 2, "/ORG/gpt-small-2": 3, "org/gpt-small": 4} {
		testutil.Equal(t, "a token of "+model, prices.find(model).costOf(llm.Usage{Output: 1}), want)
	}
	testutil.Equal(t, "a call", prices.find("cached").costOf(llm.Usage{Input: 3000, CachedInput: 2000, Output: 500}), 150+150+300)
	testutil.Equal(t, "a fraction of a millionth", prices.find("cached").costOf(llm.Usage{Input: 1}), 1)
	testutil.Equal(t, "the default for cached input", prices.find("dear").costOf(llm.Usage{Input: 1, CachedInput: 1}), 1e9)
	testutil.Equal(t, "a huge call", prices.find("dear").costOf(llm.Usage{Input: 1 << 40}), 1<<53)
}

func TestTheModelInRulesConditionsAndBucketKeys(t *testing.T) {
	t.Parallel()
	n := start(t, quotaHeadersOn+smallModel+fmt.Sprintf(`
		user "ann" { tokens = ["ann"] }
		user "gil" {
			tokens = ["gil"]
			roles  = ["gold"]
		}
		route "chat" {
			url = %q
			api = "openai"
			rule "no-large" {
				when   = "model == 'large'"
				action = "deny"
			}
			rule "usage" {
				when   = "path == '/usage'"
				action = "usage"
			}
		}
		quota "rate-limit" "gold" {
			count  = "tokens"
			role   = "gold"
			rate   = 5000
			period = "total"
		}`, newBackend(t, chatServer).URL)+
		budget("tokens", 1000, `group_by = "entity_then_ip,model"`)+
		budget("spend", 0.5, `group_by = "entity_then_ip"`)+budget("requests", 10, `when = "model startsWith 'small-'"`))
	ann := []string{"Authorization", "Bearer ann"}
	n.call(chatPath, chat).is(http.StatusUnauthorized).contains("invalid_api_key")
	n.call(chatPath, `{"model":"large"}`, ann...).is(http.StatusForbidden).contains("permission denied")
	n.call(chatPath, chat, ann...).has("X-Ratelimit-Limit-Tokens", "1000").has("X-Ratelimit-Remaining-Tokens", "891").has("X-Ratelimit-Limit-Requests", "")
	n.call(chatPath, `{"model":"small-2","max_tokens":1}`, ann...).has("X-Ratelimit-Remaining-Requests", "9")
	n.call(chatPath, chat, "Authorization", "Bearer gil").has("X-Ratelimit-Limit-Tokens", "5000")
	n.wantUsed("tokens", "ann,small", 30)
	n.wantUsed("tokens", "ann,small-2", 30)
	n.wantUsed("tokens", "gil,small", 0)
	n.wantUsed("spend", "ann", 100)
	n.get("/usage?model=small", bearer("ann")).contains(`"name":"spend","limit":0.5,"used":0.0001,"remaining":0.4999`, `"name":"tokens","limit":1000,"used":30`)

	explained, err := n.proxy.Explain(n.view, traffic.Question{Method: "POST", Target: chatPath, User: "ann", Model: "unknown"})
	testutil.Must(t, err)
	testutil.Equal(t, "the refusal", explained.Refusal, `the model "unknown" has no price, so a budget cannot count it`)
}

func TestARewrittenPathDecidesWhetherACallIsFree(t *testing.T) {
	t.Parallel()
	n := start(t, budget("tokens", 1e4)+openRoute(newBackend(t, chatServer).URL, openAIAPI, "rule \"r\" {\naction = \"rewrite\"\npath = \""+chatPath+"\"\n}"))
	n.call("/v1/responses/input_tokens", chat).is(http.StatusOK)
	n.wantUsed("tokens", "*", 30)
}

func TestACompressedResponseIsReadAndPassedOnAsItIs(t *testing.T) {
	t.Parallel()
	n := start(t, budget("tokens", 1e4)+openRoute(newBackend(t, func(w http.ResponseWriter, r *http.Request) {
		testutil.Equal(t, "the codings on offer", r.Header.Get("Accept-Encoding"), "gzip")
		w.Header().Set("Content-Encoding", "gzip")
		zipped := gzip.NewWriter(w)
		_, _ = io.WriteString(zipped, `{`+chatUsage+`}`)
		_ = zipped.Close()
	}).URL, openAIAPI))
	r := n.call(chatPath, chat, "Accept-Encoding", "br, gzip").has("Content-Encoding", "gzip")
	unzipped, err := gzip.NewReader(strings.NewReader(r.body))
	testutil.Must(t, err)
	testutil.Must(t, iotest.TestReader(bufio.NewReader(unzipped), []byte(`{`+chatUsage+`}`)))
	n.wantUsed("tokens", "*", 30)
}

func TestANodeHoldsABoundedAmountOfBodies(t *testing.T) {
	t.Parallel()
	const bound = 200 << 10
	n := start(t, openRoute("ECHO", openAIAPI), func(c *Config) { c.maxHeldBytes = bound })
	large := `{"stream":true,"x":"` + strings.Repeat("a", 180<<10) + `"}`
	testutil.Equal(t, "the node has room", n.proxy.heldBytes.TryAcquire(bound), true)
	n.dial().request("POST "+chatPath, fmt.Sprint("Content-Length: ", len(large))).send(large[:33<<10]).reply().
		is(http.StatusServiceUnavailable).has("X-Should-Retry", "").contains("server_error")
	n.call(chatPath, chat).is(http.StatusOK)
	n.proxy.heldBytes.Release(bound)

	for range 3 {
		seen := n.call(chatPath, large, "Expect", "100-continue").seen()
		testutil.Equal(t, "the body is whole", seen.Body == `{"stream_options":{"include_usage":true},`+large[1:], true)
		n.call(chatPath, large[:len(large)-1]).is(http.StatusBadRequest)
	}
	n.logged()
	testutil.Equal(t, "all is given back", n.proxy.heldBytes.TryAcquire(bound), true)
}

func TestADecisionUnderABudgetIsRefused(t *testing.T) {
	t.Parallel()
	for _, count := range []string{"tokens", "input_tokens", "output_tokens", "spend"} {
		n := start(t, listener(`mode = "decision"`, `trusted_proxies = ["127.0.0.1"]`)+openRoute("ECHO", openAIAPI)+
			budget(count, 100, `path = "v1/chat/"`, `when = "model == 'large'"`))
		n.do("POST /ext-authz" + chatPath).is(http.StatusForbidden).contains("only authd's own proxy can count")
		n.do("POST /ext-authz/v1/other").is(http.StatusOK)
	}
}

func TestQuotasInFrontOfVaultSeeItsPaths(t *testing.T) {
	t.Parallel()
	for prefix, lines := range map[string]string{"": "", "/vault": "strip_prefix_parts = 1"} {
		n := start(t, openRoute("ECHO", `api = "vault"`, lines)+slowQuota("all", 1)+
			slowQuota("logins", 2, `path = "auth/userpass"`)+slowQuota("secrets", 3, `path = "secret/"`))
		n.expect(prefix+"/v1/sys/health", "", 200, 200, 200)
		n.expect(prefix+"/v1/auth/userpass/login/ann", "", 200, 200, 429)
		n.expect(prefix+"/v1/auth/userpass2/login/ann", "", 200, 429)
		testutil.Equal(t, "Vault's path", n.get(prefix+"/v1/secret/a").seen().Target, "/v1/secret/a")
		n.expect(prefix+"/v1/secret/b", "", 200, 200)
		n.get(prefix + "/v1/secret/c").contains(`{"errors":["request path \"secret/c\": rate limit quota exceeded"]}`)
	}
	plain := start(t, openRoute("ECHO")+slowQuota("logins", 1, `path = "auth/userpass"`))
	plain.expect("/auth/userpass/login/ann", "", 200, 200)
}
