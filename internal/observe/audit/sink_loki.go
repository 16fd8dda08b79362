package audit

import (
	"bytes"
	"context"
	"encoding/json"
	"net/http"
	"regexp"
	"strconv"
	"time"
)

// lokiBlocked is the status with which Loki discards the entries of a tenant whose ingestion is blocked.
const lokiBlocked = 260

var lokiTimeRefusal = regexp.MustCompile(`too far behind|out of order|timestamp too (old|new)`)

// lokiSink sends to Loki's push API, as one stream for each node. Loki keeps the valid entries of a batch that it
// refuses, and drops their copies when they are sent again.
type lokiSink struct {
	*endpoint
	labels map[string]string
}

func newLokiSink(e *endpoint, node string) sink {
	e.setDefaultPath("/loki/api/v1/push")
	return lokiSink{e, map[string]string{"job": "authd-audit", "service_name": "authd", "node": node}}
}

func (l lokiSink) Send(ctx context.Context, lines [][]byte) error {
	a, err := l.post(ctx, l.url, l.encode(lines, timeOf))
	if isRefusal(err) && lokiTimeRefusal.Match(a.body) {
		// Loki takes only recent timestamps, so it would never take a long backlog or a resent entry. The line itself
		// keeps the true time.
		a, err = l.post(ctx, l.url, l.encode(lines, func([]byte) time.Time { return time.Now() }))
	}
	switch {
	case err != nil:
		return err
	case a.status == lokiBlocked:
		return l.describe(a)
	case a.status != http.StatusNoContent && !a.isEmpty() && !a.isObjectOf():
		return l.unexpected(a)
	}
	return nil
}

func (l lokiSink) encode(lines [][]byte, timestamp func(line []byte) time.Time) []byte {
	type stream struct {
		Labels map[string]string `json:"stream"`
		Values [][2]string       `json:"values"`
	}
	s := stream{Labels: l.labels}
	for _, line := range lines {
		s.Values = append(s.Values, [2]string{strconv.FormatInt(timestamp(line).UnixNano(), 10), string(bytes.TrimSpace(line))})
	}
	body, _ := json.Marshal(map[string][]stream{"streams": {s}}) // strings always marshal
	return body
}
