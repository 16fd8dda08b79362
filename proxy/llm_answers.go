package proxy

import (
	"math"
	"net/http"
	"strconv"
	"time"

	"github.com/authd-proxy/authd/internal/measure"
	"github.com/authd-proxy/authd/proxy/internal/llm"
	"github.com/authd-proxy/authd/quota"
)

// maxSDKWait is the longest Retry-After that a client is left to obey. Some SDKs would sleep for a month.
const maxSDKWait = time.Minute

var doNotRetry = []string{"false"}

// apiFormat returns the format that the client speaks, or nil if the request has no route with an LLM API.
func (d *decision) apiFormat() llm.Format {
	if d.route == nil || d.route.format == nil {
		return nil
	}
	return d.route.format.At(d.Path)
}

// addRetryAdvice tells an LLM API's SDK to fail at once, rather than wait for long.
func (d *decision) addRetryAdvice(header http.Header, r *refusal) {
	if r.retryAfter > maxSDKWait && d.apiFormat() != nil {
		header["X-Should-Retry"] = doNotRetry
	}
}

// errorBody returns the JSON of one of authd's errors, in the shape of the route's API. It is valid until scratch is used again.
func (d *decision) errorBody(r *refusal) []byte {
	if format := d.apiFormat(); format != nil {
		return format.ErrorBody(r.status, r.message, d.RequestID)
	}
	d.scratch = append(appendJSONString(append(d.scratch[:0], `{"errors":[`...), r.message), "]}\n"...)
	return d.scratch
}

// addAPILimitHeaders describes the tightest quota of each count in the headers of the route's API. A backend's
// own headers stay if they leave the client less.
func (d *decision) addAPILimitHeaders(header http.Header) {
	format := d.apiFormat()
	for i := 0; format != nil && i < len(d.Charges); i++ {
		c := &d.Charges[i]
		names := format.LimitHeaders(measure.Of(c.Quota.Measure).Count)
		if names.Limit == "" || !d.discloses(c) {
			continue
		}
		if shown, err := strconv.ParseInt(header.Get(names.Remaining), 10, 64); err == nil && shown >= 0 && shown <= remaining(c) {
			continue
		}
		header[names.Limit] = numberValue(max(1, int64(math.Round(c.Quota.AllowanceFor(c.Key).Rate))))
		header[names.Remaining] = numberValue(remaining(c))
		delete(header, names.Reset)
		if c.Quota.Period != quota.Total {
			header[names.Reset] = []string{names.FormatReset(c.Reset)}
		}
	}
}
