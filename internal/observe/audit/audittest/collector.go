package audittest

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

// Formats are the formats that a Collector speaks.
var Formats = []string{"ndjson", "splunk", "loki", "elasticsearch", "otlp"}

// Reason is what a Collector gives as the cause of a refusal.
const Reason = "the index is wrong"

// Collector imitates a log collector, as its makers document it. It fails the test for a request that the real one
// would not understand.
type Collector struct {
	state
	// Address is a host and port.
	Address string

	t      testing.TB
	format string
	// server is nil while the collector is down. Only the test's goroutine uses it.
	server *http.Server
	// poison is the text for which an entry is refused, if it is not empty. state.mu guards it.
	poison string
}

// NewCollector starts a collector.
func NewCollector(t testing.TB, format, address string) *Collector {
	c := &Collector{t: t, format: format, Address: address}
	c.changed.L = &c.mu
	c.SetMode(Up)
	t.Cleanup(func() { c.SetMode(Down) })
	return c
}

// HCL returns the fields of a device that reach the collector.
func (c *Collector) HCL() string {
	return fmt.Sprintf("url = \"http://%s\"\nformat = %q\n", c.Address, c.format)
}

// SetMode changes the collector's behaviour.
func (c *Collector) SetMode(mode Mode) {
	c.setMode(mode)
	if mode == Down && c.server != nil {
		_ = c.server.Close()
		c.server = nil
	} else if mode != Down && c.server == nil {
		listener, err := net.Listen("tcp", c.Address)
		testutil.Must(c.t, err)
		c.Address = listener.Addr().String()
		server := &http.Server{Handler: http.HandlerFunc(c.serve)}
		c.server = server
		go func() { _ = server.Serve(listener) }()
	}
}

// Refuse makes the collector refuse each entry that holds text. An empty text ends that.
func (c *Collector) Refuse(text string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.poison = text
}

func (c *Collector) serve(w http.ResponseWriter, r *http.Request) {
	up := c.awaitTurn()
	body, err := io.ReadAll(r.Body)
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	p := protocols[c.format]
	lines, err := p.decode(string(body))
	if err != nil || len(lines) == 0 || r.URL.Path != p.path || r.Header.Get("Content-Type") != p.contentType {
		c.t.Errorf("%s got %s as %s: %v\n%s", c.format, r.URL.Path, r.Header.Get("Content-Type"), err, body)
	}
	c.mu.Lock()
	poison := c.poison
	c.mu.Unlock()
	refused := make([]bool, len(lines))
	for i, line := range lines {
		refused[i] = !up || (poison != "" && strings.Contains(line, poison))
	}
	if slices.Contains(refused, true) {
		c.countRefusal()
	}
	for i, line := range lines {
		if p.keeps(refused, i) && (c.format != "elasticsearch" || !strings.Contains(c.String(), line)) {
			c.store(line)
		}
	}
	status, answer := p.answer(refused)
	w.WriteHeader(status)
	_, _ = io.WriteString(w, answer)
}

type protocol struct {
	path, contentType string
	decode            func(body string) (lines []string, err error)
	// keeps says whether line i of a batch is stored.
	keeps  func(refused []bool, i int) bool
	answer func(refused []bool) (status int, body string)
}

func keepsAllOrNone(refused []bool, _ int) bool { return !slices.Contains(refused, true) }
func keepsUpToFirst(refused []bool, i int) bool { return !slices.Contains(refused[:i+1], true) }
func keepsEachValid(refused []bool, i int) bool { return !refused[i] }

var protocols = map[string]protocol{
	"ndjson":        {"/", "application/x-ndjson", decodeLines, keepsAllOrNone, answerPlainly},
	"splunk":        {"/services/collector/event", "application/json", decodeSplunk, keepsUpToFirst, answerSplunk},
	"loki":          {"/loki/api/v1/push", "application/json", decodeLoki, keepsEachValid, answerPlainly},
	"elasticsearch": {"/authd-audit/_bulk", "application/x-ndjson", decodeBulk, keepsEachValid, answerBulk},
	"otlp":          {"/v1/logs", "application/json", decodeOTLP, keepsEachValid, answerOTLP},
}

func decodeLines(body string) ([]string, error) { return slices.Collect(strings.Lines(body)), nil }

func answerPlainly(refused []bool) (int, string) {
	if slices.Contains(refused, true) {
		return http.StatusBadRequest, Reason + "\n"
	}
	return http.StatusNoContent, ""
}

func decodeSplunk(body string) (lines []string, err error) {
	for in := json.NewDecoder(strings.NewReader(body)); in.More(); {
		var e struct {
			Time  float64
			Event json.RawMessage
		}
		if err := in.Decode(&e); err != nil || e.Time < 1e9 || e.Time > 1e10 || e.Event == nil {
			return nil, errors.Join(err, errors.New("an event needs a time in seconds, and an event"))
		}
		lines = append(lines, string(e.Event))
	}
	return lines, nil
}

func answerSplunk(refused []bool) (int, string) {
	if first := slices.Index(refused, true); first >= 0 {
		return http.StatusBadRequest, fmt.Sprintf(`{"text":%q,"code":7,"invalid-event-number":%d}`, Reason, first)
	}
	return http.StatusOK, `{"text":"Success","code":0}`
}

func checkNanoseconds(text string) error {
	if at, err := strconv.ParseInt(text, 10, 64); err != nil || at < 1e18 {
		return fmt.Errorf("%q is not a time in nanoseconds", text)
	}
	return nil
}

func decodeLoki(body string) (lines []string, err error) {
	var push struct {
		Streams []struct {
			Stream map[string]string
			Values [][2]string
		}
	}
	err = json.Unmarshal([]byte(body), &push)
	for _, stream := range push.Streams {
		if len(stream.Stream) == 0 {
			return nil, errors.New("a stream needs a label")
		}
		for _, value := range stream.Values {
			err = errors.Join(err, checkNanoseconds(value[0]))
			lines = append(lines, value[1])
		}
	}
	return lines, err
}

func decodeBulk(body string) (documents []string, err error) {
	for pair := range slices.Chunk(slices.Collect(strings.Lines(body)), 2) {
		var action struct {
			Create struct {
				ID string `json:"_id"`
			}
		}
		var document struct {
			ID        string
			Timestamp string `json:"@timestamp"`
		}
		last := pair[len(pair)-1]
		err := errors.Join(json.Unmarshal([]byte(pair[0]), &action), json.Unmarshal([]byte(last), &document))
		if err != nil || action.Create.ID != document.ID || document.Timestamp == "" || !strings.HasSuffix(last, "\n") {
			return nil, errors.Join(err, errors.New("a data stream needs a create action, and a document with @timestamp"))
		}
		documents = append(documents, last)
	}
	return documents, nil
}

func answerBulk(refused []bool) (int, string) {
	items := slices.Repeat([]string{`{"create":{"status":201}}`}, len(refused))
	for i := range refused {
		if refused[i] {
			items[i] = fmt.Sprintf(`{"create":{"status":400,"error":{"type":"mapper_parsing_exception","reason":%q}}}`, Reason)
		}
	}
	return http.StatusOK, fmt.Sprintf(`{"errors":%t,"items":[%s]}`, slices.Contains(refused, true), strings.Join(items, ","))
}

func decodeOTLP(body string) (lines []string, err error) {
	var request struct {
		ResourceLogs []struct {
			ScopeLogs []struct {
				LogRecords []struct {
					TimeUnixNano string
					Body         struct{ StringValue string }
				}
			}
		}
	}
	err = json.Unmarshal([]byte(body), &request)
	for _, resource := range request.ResourceLogs {
		for _, scope := range resource.ScopeLogs {
			for _, record := range scope.LogRecords {
				err = errors.Join(err, checkNanoseconds(record.TimeUnixNano))
				lines = append(lines, record.Body.StringValue)
			}
		}
	}
	return lines, err
}

func answerOTLP(refused []bool) (int, string) {
	if count := len(slices.DeleteFunc(slices.Clone(refused), func(r bool) bool { return !r })); count > 0 {
		return http.StatusOK, fmt.Sprintf(`{"partialSuccess":{"rejectedLogRecords":"%d","errorMessage":%q}}`, count, Reason)
	}
	return http.StatusOK, `{"partialSuccess":{}}`
}
