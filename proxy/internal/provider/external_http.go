package provider

import (
	"context"
	"encoding/json"
	"maps"
	"net/http"
	"slices"
	"strings"
)

// checkRequest is the JSON that a service gets by POST or gRPC.
type checkRequest struct {
	Method string `json:"method"`
	Path   string `json:"path"`
	// Headers holds the first value of each.
	Headers map[string]string `json:"headers"`
}

func (q *ExternalRequest) encode() []byte {
	request := checkRequest{q.Method, q.Path, make(map[string]string, len(q.Header))}
	for name := range q.Header {
		request.Headers[name] = q.Header.Get(name)
	}
	data, _ := json.Marshal(request) // strings always encode
	return data
}

// forwardAuthHeaders returns the headers that describe the request to a service that is called by
// GET. oauth2-proxy reads the X-Forwarded ones, and Authelia either kind.
func forwardAuthHeaders(q *ExternalRequest) http.Header {
	scheme := q.Header.Get("X-Forwarded-Proto")
	host := q.Header.Get("X-Forwarded-Host")
	return http.Header{
		"X-Forwarded-For":    {q.Header.Get("X-Forwarded-For")},
		"X-Forwarded-Method": {q.Method},
		"X-Forwarded-Proto":  {scheme},
		"X-Forwarded-Host":   {host},
		"X-Forwarded-Uri":    {q.Target},
		"X-Original-Method":  {q.Method},
		"X-Original-Uri":     {q.Target},
		"X-Original-Url":     {scheme + "://" + host + q.Target},
	}
}

func (e *External) callHTTP(ctx context.Context, q *ExternalRequest) (*ExternalResult, error) {
	header := maps.Clone(q.Header)
	// These are about the client's body, or the resource that it asks for, and the service has neither.
	maps.DeleteFunc(header, func(name string, _ []string) bool {
		return name == "Expect" || name == "Range" || strings.HasPrefix(name, "Content-") || strings.HasPrefix(name, "If-")
	})
	method := http.MethodGet
	body := []byte(nil)
	if e.Method != http.MethodGet {
		method = http.MethodPost
		body = q.encode()
		header.Set("Content-Type", "application/json")
	}
	a, err := e.service.call(ctx, method, e.endpoint, header, body)
	switch {
	case a.status == 0:
		return nil, err
	case slices.Contains(e.FailureStatuses, uint16(a.status)):
		return nil, unexpectedStatus(a.status)
	case a.status == http.StatusOK || (method == http.MethodGet && a.status/100 == 2):
		return &ExternalResult{Allowed: true, Header: a.header}, nil
	case err != nil:
		// The body could not be read, so deny without it. Returning the error
		// would admit the request under fail_open.
		delete(a.header, "Content-Encoding")
	}
	return &ExternalResult{Status: a.status, Header: a.header, Body: a.body}, nil
}
