package proxy

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"os"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/measure"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/quota"
)

const (
	maxChecks        = 100
	maxCheckBodySize = 64 << 10
)

// checkCall is the body of POST /v1/check: one check, or a list of them.
type checkCall struct {
	check
	Checks []check `json:"checks"`
	ID     string  `json:"id"`
}

type check struct {
	Quota string   `json:"quota"`
	Key   string   `json:"key"`
	Cost  *float64 `json:"cost"`
}

var (
	notPost     = &refusal{status: http.StatusMethodNotAllowed, ending: traffic.BadRequest, message: "a check must be a POST"}
	bodyTooSlow = &refusal{status: http.StatusRequestTimeout, ending: traffic.ClientTimeout, message: "the request body took too long"}
)

func (f *forwarder) readCheckCall() (*checkCall, *refusal) {
	if f.Request.Method != http.MethodPost {
		f.client.Header().Set("Allow", http.MethodPost)
		return nil, notPost
	}
	_ = f.client.SetReadDeadline(time.Now().Add(f.listener.BodyTimeout.Or(defaultBodyTimeout)))
	body, err := io.ReadAll(io.LimitReader(f.Request.Body, maxCheckBodySize+1))
	f.BytesIn = int64(len(body))
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return nil, bodyTooSlow
	case err != nil:
		return nil, badRequest("the request body is incomplete")
	case len(body) > maxCheckBodySize:
		return nil, bodyTooLarge
	}
	f.body.ended.Store(true)
	_ = f.client.SetReadDeadline(time.Time{})
	call, err := parseCheckCall(body)
	if err != nil {
		return nil, badRequest(err.Error())
	}
	return call, nil
}

func parseCheckCall(body []byte) (*checkCall, error) {
	if !utf8.Valid(body) {
		// The decoder would turn different keys into the same one.
		return nil, errors.New("the body is not valid UTF-8")
	}
	call := &checkCall{}
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(call); err != nil {
		return nil, describeJSONError(err)
	}
	switch {
	case len(bytes.TrimSpace(body[decoder.InputOffset():])) > 0:
		return nil, errors.New("more text follows the JSON object")
	case call.Checks != nil && call.check != (check{}):
		return nil, errors.New("give quota, key and cost, or checks, not both")
	case call.Checks != nil && (len(call.Checks) == 0 || len(call.Checks) > maxChecks):
		return nil, fmt.Errorf("checks: must list between 1 and %d checks", maxChecks)
	}
	return call, nil
}

// describeJSONError names the field, and none of Go's types.
func describeJSONError(err error) error {
	if mistyped, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		field := mistyped.Field[strings.LastIndexByte(mistyped.Field, '.')+1:]
		return fmt.Errorf("%s: cannot be a JSON %.40s", cmp.Or(field, "the body"), mistyped.Value)
	}
	return fmt.Errorf(`the body must be JSON, as in {"quota": "NAME", "key": "KEY"}: %.200s`, strings.TrimPrefix(err.Error(), "json: "))
}

// resolveChecks returns the debits of a call, and the index of each check's debit.
func (d *decision) resolveChecks(call *checkCall) (list debits, places []int, refused *refusal) {
	if call.ID != "" {
		need := feature.Need{Level: 2, Feature: "the id of a check"}
		if err := feature.Check(need, policy.LevelOf(d.tables.view.State)); err != nil {
			return nil, nil, badRequest("id: " + err.Error())
		}
	}
	checks := call.Checks
	if checks == nil {
		checks = []check{call.check}
	}
	for i, c := range checks {
		b, refused := d.resolveCheck(c)
		if refused != nil && call.Checks != nil {
			refused.message = fmt.Sprintf("checks[%d].%s", i, refused.message)
		}
		if refused != nil {
			return nil, nil, refused
		}
		places = append(places, list.add(b))
	}
	for i := range list {
		if b := &list[i]; b.exceedsBurst() && !b.allowDebt && !b.Quota.Shadow {
			const format = "cost: %d is above the burst of %d that the quota %q allows, so waiting cannot help"
			return nil, nil, &refusal{status: http.StatusBadRequest, ending: traffic.TooCostly, message: fmt.Sprintf(format, b.Cost, b.allowance().Burst, b.Quota.Name)}
		}
	}
	return list, places, nil
}

// resolveCheck returns a refusal that the caller may change.
func (d *decision) resolveCheck(c check) (debit, *refusal) {
	const maxCost = 1 << 53
	view := d.tables.view
	limit := policy.Get[*policy.RateLimit](view.State, c.Quota)
	q := view.Definition(policy.Ref{Kind: policy.KindRateLimit, Name: c.Quota})
	switch {
	case c.Quota == "":
		return debit{}, badRequest("quota: this field is required")
	case limit == nil:
		return debit{}, &refusal{status: http.StatusNotFound, ending: traffic.BadRequest, message: fmt.Sprintf("quota: there is no rate limit %.80q", c.Quota)}
	case limit.Descriptor != nil:
		return debit{}, badRequest(fmt.Sprintf("quota: %q has a descriptor, so it applies to nothing else", c.Quota))
	case !measure.Of(q.Measure).MayBeNamed():
		return debit{}, badRequest(fmt.Sprintf("quota: %q counts %s, which a check cannot charge", c.Quota, limit.Count))
	case c.Key == "" && q.GroupBy != quota.ByNothing:
		return debit{}, badRequest("key: this field is required")
	case c.Cost != nil && (*c.Cost < 0 || *c.Cost > maxCost || *c.Cost != math.Trunc(*c.Cost)):
		return debit{}, badRequest("cost: must be a whole number between 0 and 2^53")
	}
	b := debit{Charge: quota.Charge{Quota: q, Key: q.KeyOf(c.Key), Name: q.NameOf(c.Key), Cost: max(q.Cost, 1)}, lookNeeds: 1, allowDebt: limit.AllowDebt}
	if c.Cost != nil {
		b.Cost = int64(*c.Cost)
	}
	return b, nil
}
