package envoy

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"time"

	ratelimitv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	typev3 "github.com/envoyproxy/go-control-plane/envoy/type/v3"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/authd-proxy/authd/internal/decide"
)

type rateLimitService struct {
	ratelimitv3.UnimplementedRateLimitServiceServer
}

func (rateLimitService) ShouldRateLimit(ctx context.Context, call *ratelimitv3.RateLimitRequest) (*ratelimitv3.RateLimitResponse, error) {
	statuses, failure := takeDecider(ctx).DecideDescriptors(ctx, descriptorsOf(call, ratelimitv3.RateLimitService_ShouldRateLimit_FullMethodName))
	if failure != nil {
		return nil, status.Error(codeOf(failure.Status), failure.Message)
	}
	return responseOf(statuses), nil
}

var requestUnits = map[typev3.RateLimitUnit]time.Duration{
	typev3.RateLimitUnit_SECOND: time.Second,
	typev3.RateLimitUnit_MINUTE: time.Minute,
	typev3.RateLimitUnit_HOUR:   time.Hour,
	typev3.RateLimitUnit_DAY:    decide.Day,
	typev3.RateLimitUnit_MONTH:  decide.Month,
	typev3.RateLimitUnit_YEAR:   decide.Year,
}

var responseUnits = map[time.Duration]ratelimitv3.RateLimitResponse_RateLimit_Unit{
	time.Second:  ratelimitv3.RateLimitResponse_RateLimit_SECOND,
	time.Minute:  ratelimitv3.RateLimitResponse_RateLimit_MINUTE,
	time.Hour:    ratelimitv3.RateLimitResponse_RateLimit_HOUR,
	decide.Day:   ratelimitv3.RateLimitResponse_RateLimit_DAY,
	decide.Week:  ratelimitv3.RateLimitResponse_RateLimit_WEEK,
	decide.Month: ratelimitv3.RateLimitResponse_RateLimit_MONTH,
	decide.Year:  ratelimitv3.RateLimitResponse_RateLimit_YEAR,
}

func descriptorsOf(call *ratelimitv3.RateLimitRequest, path string) *decide.Descriptors {
	all := &decide.Descriptors{Call: path, Domain: call.GetDomain(), List: make([]decide.Descriptor, len(call.GetDescriptors()))}
	for i, in := range call.GetDescriptors() {
		// The call's 0 means 1. A descriptor's own 0 is a real 0.
		d := decide.Descriptor{Hits: uint64(max(call.GetHitsAddend(), 1)), Refund: in.GetIsNegativeHits(), Entries: make([]decide.Entry, len(in.GetEntries()))}
		if own := in.GetHitsAddend(); own != nil {
			d.Hits = own.GetValue()
		}
		if limit := in.GetLimit(); limit != nil {
			d.Limit = &decide.Limit{Hits: limit.GetRequestsPerUnit(), Unit: requestUnits[limit.GetUnit()]}
		}
		for j, entry := range in.GetEntries() {
			d.Entries[j] = decide.Entry{Key: entry.GetKey(), Value: entry.GetValue()}
		}
		all.List[i] = d
	}
	return all
}

func responseOf(statuses []decide.Status) *ratelimitv3.RateLimitResponse {
	response := &ratelimitv3.RateLimitResponse{OverallCode: ratelimitv3.RateLimitResponse_OK}
	for _, s := range statuses {
		out := &ratelimitv3.RateLimitResponse_DescriptorStatus{Code: ratelimitv3.RateLimitResponse_OK, LimitRemaining: s.Remaining}
		if s.Limit.Unit != 0 {
			out.CurrentLimit = &ratelimitv3.RateLimitResponse_RateLimit{Name: s.Limit.Name, RequestsPerUnit: s.Limit.Hits, Unit: responseUnits[s.Limit.Unit]}
			out.DurationUntilReset = durationpb.New(s.Reset)
		}
		if s.Refused {
			out.Code = ratelimitv3.RateLimitResponse_OVER_LIMIT
			response.OverallCode = out.Code
		}
		if s.Message != "" && response.RawBody == nil {
			response.RawBody = []byte(s.Message)
		}
		response.Statuses = append(response.Statuses, out)
	}
	return response
}

const jsonPath = "/json"

// serveJSON is ShouldRateLimit with the messages in protobuf's JSON, as the reference server has it.
func serveJSON(w http.ResponseWriter, r *http.Request, decider decide.Decider) {
	w.Header().Set("Content-Type", "application/json")
	call, failure := readJSON(w, r)
	var statuses []decide.Status
	if failure == nil {
		statuses, failure = decider.DecideDescriptors(r.Context(), descriptorsOf(call, jsonPath))
	}
	if failure != nil {
		w.WriteHeader(failure.Status)
		_ = json.NewEncoder(w).Encode(map[string][]string{"errors": {failure.Message}}) // a caller that has left needs no answer
		return
	}
	response := responseOf(statuses)
	if response.GetOverallCode() == ratelimitv3.RateLimitResponse_OVER_LIMIT {
		w.WriteHeader(http.StatusTooManyRequests)
	}
	body, _ := protojson.Marshal(response) // its only text is quotas' names, which are UTF-8
	_, _ = w.Write(append(body, '\n'))
}

func readJSON(w http.ResponseWriter, r *http.Request) (*ratelimitv3.RateLimitRequest, *decide.Error) {
	const maxSize = 1 << 20
	if r.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		return nil, &decide.Error{Status: http.StatusMethodNotAllowed, Message: "a call to /json must be a POST"}
	}
	body, err := io.ReadAll(io.LimitReader(r.Body, maxSize+1))
	switch {
	case err != nil:
		return nil, &decide.Error{Status: http.StatusBadRequest, Message: "the request body is incomplete"}
	case len(body) > maxSize:
		return nil, &decide.Error{Status: http.StatusRequestEntityTooLarge, Message: "the request body is too large"}
	}
	_ = http.NewResponseController(w).SetReadDeadline(time.Time{})
	call := &ratelimitv3.RateLimitRequest{}
	if err := protojson.Unmarshal(body, call); err != nil {
		return nil, &decide.Error{Status: http.StatusBadRequest, Message: fmt.Sprintf("the body is not a RateLimitRequest in JSON: %.200s", err)}
	}
	return call, nil
}
