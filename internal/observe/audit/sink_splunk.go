package audit

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/authd-proxy/authd/internal/ctxtime"
)

const (
	splunkPath = "/services/collector"
	// splunkAckTimeout is how long Splunk has to index a batch before it is sent again.
	splunkAckTimeout = 2 * time.Minute
)

// splunkSuccessCodes are "Success", and the two warnings that a queue is nearly full.
var splunkSuccessCodes = []int{0, 24, 25}

// splunkSink sends to Splunk's HTTP Event Collector. The token's settings choose the index and the source type.
//
// A refusal may name an "invalid-event-number". Splunk does not promise to have indexed the events before that one,
// so they are sent again.
type splunkSink struct {
	*endpoint
	// host is the node's id, as a JSON string.
	host []byte
}

func newSplunkSink(e *endpoint, node string) sink {
	e.setDefaultPath(splunkPath + "/event")
	// A token with indexer acknowledgment needs a channel, and any other ignores it.
	if !e.url.Query().Has("channel") {
		e.header.Set("X-Splunk-Request-Channel", uuid.NewString())
	}
	host, _ := json.Marshal(node) // strings always marshal
	return splunkSink{e, host}
}

func (s splunkSink) Send(ctx context.Context, lines [][]byte) error {
	var body []byte
	for _, line := range lines {
		at := timeOf(line)
		body = fmt.Appendf(body, `{"time":%d.%06d,"host":%s,"event":%s}`+"\n", at.Unix(), at.Nanosecond()/1000, s.host, bytes.TrimSpace(line))
	}
	a, err := s.post(ctx, s.url, body)
	if err != nil {
		return err
	}
	var result struct {
		Code *int `json:"code"`
		// AckID is present if the token has indexer acknowledgment.
		AckID *uint64 `json:"ackId"`
	}
	switch {
	case json.Unmarshal(a.body, &result) != nil:
		return s.unexpected(a)
	case result.Code != nil && !slices.Contains(splunkSuccessCodes, *result.Code):
		return refusalError{error: s.describe(a)}
	case result.AckID != nil:
		return s.awaitIndexed(ctx, *result.AckID)
	case result.Code == nil:
		return s.unexpected(a)
	}
	return nil
}

func (s splunkSink) awaitIndexed(ctx context.Context, id uint64) error {
	const maxPause = 2 * time.Second
	ackURL := *s.url
	prefix, _, _ := strings.Cut(s.url.Path, splunkPath)
	ackURL.Path = prefix + splunkPath + "/ack"
	deadline := time.Now().Add(splunkAckTimeout)
	for pause := 50 * time.Millisecond; time.Now().Before(deadline) && ctxtime.Sleep(ctx, pause); pause = min(2*pause, maxPause) {
		a, err := s.post(ctx, &ackURL, fmt.Appendf(nil, `{"acks":[%d]}`, id))
		if err != nil {
			// The error is not wrapped, because a refusal of this request says nothing about the entries.
			return errors.New("asking whether the batch is indexed: " + err.Error())
		}
		var result struct {
			Acks map[string]bool `json:"acks"`
		}
		if json.Unmarshal(a.body, &result) != nil {
			return s.unexpected(a)
		}
		if result.Acks[strconv.FormatUint(id, 10)] {
			return nil
		}
	}
	return errors.New("the sink did not acknowledge that it indexed the batch")
}
