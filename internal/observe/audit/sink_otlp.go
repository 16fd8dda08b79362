package audit

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"time"
)

// otlpSink sends log records over OTLP/HTTP, in its JSON encoding. A record's body is the entry's line.
//
// A partial success says how many records were rejected, but not which. It counts as a refusal of the batch, so
// the records are sent in smaller batches until the rejected ones are found.
type otlpSink struct {
	*endpoint
	resource otlpResource
}

type (
	otlpRequest struct {
		ResourceLogs []otlpResourceLogs `json:"resourceLogs"`
	}
	otlpResourceLogs struct {
		Resource  otlpResource    `json:"resource"`
		ScopeLogs []otlpScopeLogs `json:"scopeLogs"`
	}
	otlpResource struct {
		Attributes []otlpAttribute `json:"attributes"`
	}
	otlpScopeLogs struct {
		Scope struct {
			Name string `json:"name"`
		} `json:"scope"`
		LogRecords []otlpRecord `json:"logRecords"`
	}
	otlpRecord struct {
		Time           int64           `json:"timeUnixNano,string"`
		ObservedTime   int64           `json:"observedTimeUnixNano,string"`
		SeverityNumber int             `json:"severityNumber"`
		SeverityText   string          `json:"severityText"`
		Body           otlpText        `json:"body"`
		Attributes     []otlpAttribute `json:"attributes"`
	}
	otlpAttribute struct {
		Key   string   `json:"key"`
		Value otlpText `json:"value"`
	}
	otlpText struct {
		Text string `json:"stringValue"`
	}
)

// otlpPartialSuccess has both spellings of each field, since protobuf's JSON printers can produce either.
type otlpPartialSuccess struct {
	Rejected          json.Number `json:"rejectedLogRecords"`
	RejectedSnakeCase json.Number `json:"rejected_log_records"`
	Message           string      `json:"errorMessage"`
	MessageSnakeCase  string      `json:"error_message"`
}

func newOTLPSink(e *endpoint, node string) sink {
	e.setDefaultPath("/v1/logs")
	return otlpSink{e, otlpResource{[]otlpAttribute{{"service.name", otlpText{"authd"}}, {"service.instance.id", otlpText{node}}}}}
}

func (o otlpSink) Send(ctx context.Context, lines [][]byte) error {
	a, err := o.post(ctx, o.url, o.encode(lines))
	if err != nil || a.isEmpty() {
		return err
	}
	var result struct {
		Partial          otlpPartialSuccess `json:"partialSuccess"`
		PartialSnakeCase otlpPartialSuccess `json:"partial_success"`
	}
	if json.Unmarshal(a.body, &result) != nil || !a.isObjectOf("partialSuccess", "partial_success") {
		return o.unexpected(a)
	}
	partial := cmp.Or(result.Partial, result.PartialSnakeCase)
	// With no rejected record, a message is only a warning.
	if rejected, _ := cmp.Or(partial.Rejected, partial.RejectedSnakeCase).Float64(); rejected > 0 {
		return refusalError{error: fmt.Errorf("the sink rejected records: %s", o.quote(cmp.Or(partial.Message, partial.MessageSnakeCase, "it gave no reason")))}
	}
	return nil
}

func (o otlpSink) encode(lines [][]byte) []byte {
	const severityInfo = 9
	var logs otlpScopeLogs
	logs.Scope.Name = "authd.audit"
	now := time.Now().UnixNano()
	for _, line := range lines {
		logs.LogRecords = append(logs.LogRecords, otlpRecord{
			Time: timeOf(line).UnixNano(), ObservedTime: now, SeverityNumber: severityInfo, SeverityText: "INFO",
			Body: otlpText{string(bytes.TrimSpace(line))}, Attributes: []otlpAttribute{{"log.record.uid", otlpText{idOf(line)}}},
		})
	}
	body, _ := json.Marshal(otlpRequest{[]otlpResourceLogs{{o.resource, []otlpScopeLogs{logs}}}}) // strings and numbers always marshal
	return body
}
