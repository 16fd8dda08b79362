package audit

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"
)

const (
	elasticsearchIndex = "authd-audit"
	// timestampField starts each document, because a data stream requires it. The verifier removes it again.
	timestampField = `{"@timestamp":"`
)

// elasticsearchSink sends to the bulk API of Elasticsearch or OpenSearch. An entry's id is its document's id, so a
// repeat is not stored twice.
type elasticsearchSink struct {
	*endpoint
	// index is the start of an action's fields. It is empty if the URL names the index.
	index string
}

func newElasticsearchSink(e *endpoint) sink {
	e.setDefaultPath("/" + elasticsearchIndex)
	e.url.Path = strings.TrimSuffix(strings.TrimRight(e.url.Path, "/"), "/_bulk") + "/_bulk"
	if e.url.RawPath != "" {
		e.url.RawPath = strings.TrimSuffix(strings.TrimRight(e.url.RawPath, "/"), "/_bulk") + "/_bulk"
	}
	e.header.Set("Content-Type", "application/x-ndjson")
	if e.url.Path == "/_bulk" {
		return elasticsearchSink{e, `"_index":"` + elasticsearchIndex + `",`}
	}
	return elasticsearchSink{endpoint: e}
}

// bulkItem is the result for one document.
type bulkItem struct {
	Status int             `json:"status"`
	Error  json.RawMessage `json:"error"`
}

// isStored takes a conflict as success: an earlier attempt stored the document.
func (i bulkItem) isStored() bool { return i.Status/100 == 2 || i.Status == http.StatusConflict }

func (e elasticsearchSink) Send(ctx context.Context, lines [][]byte) error {
	var body []byte
	for _, line := range lines {
		body = fmt.Appendf(body, `{"create":{%s"_id":%q}}`+"\n", e.index, idOf(line))
		body = fmt.Appendf(body, `%s%s",%s`, timestampField, timeOf(line).Format(time.RFC3339Nano), line[1:])
	}
	a, err := e.post(ctx, e.url, body)
	if err != nil {
		return err
	}
	var result struct {
		Errors *bool `json:"errors"`
		// Each item has one key, the name of the action.
		Items []map[string]bulkItem `json:"items"`
	}
	if json.Unmarshal(a.body, &result) != nil || result.Errors == nil {
		return e.unexpected(a)
	}
	if !*result.Errors {
		return nil
	}
	var items []bulkItem
	for _, byAction := range result.Items {
		for _, item := range byAction {
			items = append(items, item)
		}
	}
	if len(items) != len(lines) {
		return e.unexpected(a)
	}
	return e.judge(items)
}

func (e elasticsearchSink) judge(items []bulkItem) error {
	var refused []int
	for i, item := range items {
		switch {
		case item.isStored():
		case slices.Contains(refusingStatuses, item.Status):
			refused = append(refused, i)
		default:
			stored := slices.IndexFunc(items, func(item bulkItem) bool { return !item.isStored() })
			return retryAfterError{error: e.describeItem(item), accepted: stored}
		}
	}
	switch len(refused) {
	case 0:
		return nil
	case len(items):
		return refusalError{error: e.describeItem(items[0])}
	default:
		return refusalError{error: e.describeItem(items[refused[0]]), only: refused}
	}
}

func (e elasticsearchSink) describeItem(item bulkItem) error {
	return fmt.Errorf("the sink gave an entry status %d: %s", item.Status, e.quote(string(item.Error)))
}
