package provider

import (
	"cmp"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"

	"golang.org/x/net/http/httpguts"
)

const (
	grpcMethod = "/extauth.AuthService/Check"
	// A message follows a byte that says whether it is compressed, and four that give its length.
	grpcPrefixSize = 5

	grpcOK, grpcPermissionDenied, grpcUnauthenticated = "0", "7", "16"
)

// requestFaults are the gRPC statuses that blame the request: INVALID_ARGUMENT,
// RESOURCE_EXHAUSTED, which a message that is too large gets, and OUT_OF_RANGE.
var requestFaults = []string{"3", "8", "11"}

// checkResponse is the JSON that a gRPC service answers with.
type checkResponse struct {
	Allowed       bool              `json:"allowed"`
	Headers       map[string]string `json:"headers"`
	DeniedStatus  int               `json:"denied_status"`
	DeniedBody    string            `json:"denied_body"`
	DeniedHeaders map[string]string `json:"denied_headers"`
}

func (e *External) callGRPC(ctx context.Context, q *ExternalRequest) (*ExternalResult, error) {
	message := q.encode()
	framed := append(binary.BigEndian.AppendUint32([]byte{0}, uint32(len(message))), message...)
	const maxTimeoutMillis = 99_999_999
	header := http.Header{
		"Content-Type": {"application/grpc+json"},
		"Te":           {"trailers"},
		"Grpc-Timeout": {strconv.FormatInt(min(e.service.timeout.Milliseconds()+1, maxTimeoutMillis), 10) + "m"},
	}
	a, err := e.service.call(ctx, http.MethodPost, e.endpoint, header, framed)
	switch {
	case errors.Is(err, errTooLarge):
		// The oversized response may be a denial. Deny, because an error would admit the request under fail_open.
		return &ExternalResult{Status: http.StatusBadGateway}, nil
	case err != nil:
		return nil, err
	case a.status/100 == 4 && a.status != http.StatusNotFound:
		return nil, notAnOutage{unexpectedStatus(a.status)}
	case a.status != http.StatusOK:
		return nil, unexpectedStatus(a.status)
	}
	switch code := cmp.Or(a.trailer.Get("Grpc-Status"), a.header.Get("Grpc-Status")); code {
	case grpcOK:
		return parseCheckResponse(a.body)
	case grpcUnauthenticated:
		return &ExternalResult{Status: http.StatusUnauthorized}, nil
	case grpcPermissionDenied:
		return &ExternalResult{Status: http.StatusForbidden}, nil
	default:
		err := fmt.Errorf("the server answered with gRPC status %.8q", code)
		if slices.Contains(requestFaults, code) {
			err = notAnOutage{err}
		}
		return nil, err
	}
}

// parseCheckResponse reads one framed message, of at most maxResponseSize.
func parseCheckResponse(framed []byte) (*ExternalResult, error) {
	var r checkResponse
	whole := len(framed) >= grpcPrefixSize && framed[0] == 0 && int64(binary.BigEndian.Uint32(framed[1:])) == int64(len(framed)-grpcPrefixSize)
	if !whole || !json.Valid(framed[grpcPrefixSize:]) {
		return nil, errors.New("the response is not one uncompressed message of JSON")
	}
	// Unmarshal skips a field of the wrong type and returns an error. That makes an allow invalid. A
	// denial still counts, because an error would admit the request under fail_open.
	switch err := json.Unmarshal(framed[grpcPrefixSize:], &r); {
	case r.Allowed && err != nil:
		return nil, errors.New("a field of the response has the wrong type")
	case r.Allowed:
		return &ExternalResult{Allowed: true, Header: headerOf(r.Headers)}, nil
	case r.DeniedStatus < http.StatusOK || r.DeniedStatus > 599:
		r.DeniedStatus = http.StatusForbidden
	}
	return &ExternalResult{Status: r.DeniedStatus, Header: headerOf(r.DeniedHeaders), Body: []byte(r.DeniedBody)}, nil
}

// headerOf converts fields to a header, leaving out any whose name or value is not valid in HTTP.
func headerOf(fields map[string]string) http.Header {
	header := make(http.Header, len(fields))
	for name, value := range fields {
		if httpguts.ValidHeaderFieldName(name) && httpguts.ValidHeaderFieldValue(value) {
			header.Add(name, value)
		}
	}
	return header
}
