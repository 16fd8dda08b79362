package proxy

import (
	"net/http"
	"slices"
	"strconv"

	"github.com/authd-proxy/authd/internal/measure"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/proxy/internal/llm"
	"github.com/authd-proxy/authd/proxy/internal/route"
	"github.com/authd-proxy/authd/quota"
)

// On a route with an LLM API, authd reads the request's body, reserves what the call may cost, and settles
// once the response has told what it did cost. This file has the steps before forwarding, and llm_usage.go the rest.

const defaultOutputTokens = 4096

var (
	ambiguousCall = badRequest("some servers would read this path as that of another call")
	// unmeteredUpgrade keeps a WebSocket, whose usage authd cannot read, from being free.
	unmeteredUpgrade = &refusal{status: http.StatusForbidden, ending: traffic.Forbidden, message: "a quota counts this route's tokens, which cannot be done after an upgrade"}
)

// llmCall is what a decision knows of a request to an LLM API.
type llmCall struct {
	llm.Call
	// body is nil once it has been passed on.
	body []byte
	// estimate is what the call reserves.
	estimate llm.Usage
	// price is nil if the model has none.
	price *price
}

// readCall reads the body of an authorised request on a route with an LLM API. Rules and quotas then see its model.
func (d *decision) readCall() *refusal {
	if d.route.format == nil || d.bodyHolder == nil {
		return nil
	}
	if d.Request.ContentLength != 0 {
		if err := llm.CheckHeader(d.Request.Header); err != nil {
			return badRequest(err.Error())
		}
		if len(d.otherReadings) > 0 {
			return ambiguousCall
		}
	}
	body, refused := d.bodyHolder.holdBody()
	if refused != nil {
		return refused
	}
	return d.parseCall(body)
}

// rereadCall reads the call again if a rule has changed its method, path or query, which say what the backend will do with it.
func (d *decision) rereadCall() *refusal {
	if d.call == nil || d.rules == nil || d.rules.rewriter == nil {
		return nil
	}
	return d.parseCall(d.call.body)
}

func (d *decision) parseCall(body []byte) *refusal {
	r := d.rewrittenRequest()
	call, err := llm.ReadCall(d.route.format, &llm.Request{Method: r.Method, Path: d.callPath(), Query: r.URL.RawQuery, Header: r.Header, Body: body})
	if err != nil {
		d.call = nil
		return badRequest(err.Error())
	}
	output := int64(defaultOutputTokens)
	if d.route.DefaultOutputTokens != nil {
		output = int64(*d.route.DefaultOutputTokens)
	}
	d.Model = call.Model
	d.call = &llmCall{Call: call, body: body, estimate: call.Estimate(output), price: d.tables.prices.find(call.Model)}
	return nil
}

// callPath returns the decoded path that is added to the backend's URL.
func (d *decision) callPath() string {
	if d.route.RequestPathArg != "" {
		return ""
	}
	path := d.backendPath()
	if parts := d.route.StripPrefixParts; parts != nil {
		return route.Path{Escaped: path.Decoded}.Strip(int(*parts))
	}
	return path.Decoded
}

func countsUsage(q *quota.Definition) bool { return measure.Of(q.Measure).Charging == measure.ByUsage }

// amountOf returns what usage costs under a quota that counts it.
func (c *llmCall) amountOf(q *quota.Definition, usage llm.Usage) int64 {
	switch q.Measure {
	case measure.Tokens:
		return usage.Input + usage.Output
	case measure.InputTokens:
		return usage.Input
	case measure.OutputTokens:
		return usage.Output
	default:
		return c.price.costOf(usage)
	}
}

// owes reports whether the call, which may be nil, can cost anything under q. If not, it passes even a spent quota.
func (c *llmCall) owes(q *quota.Definition) bool {
	switch {
	case c == nil || !c.Metered:
		return false
	case q.Measure == measure.Spend:
		return c.price != nil && *c.price != price{}
	default:
		return c.Generates || q.Measure != measure.OutputTokens
	}
}

// reserveUsage gives the charges that count usage their estimates, and drops those that the request cannot owe.
// forwarded is false if authd answers the request itself.
func (d *decision) reserveUsage(charges []quota.Charge, forwarded bool) (kept []quota.Charge, refused *refusal) {
	// Most requests have no such charge.
	if !slices.ContainsFunc(charges, func(c quota.Charge) bool { return countsUsage(c.Quota) }) {
		return charges, nil
	}
	kept = charges[:0]
	for _, c := range charges {
		if countsUsage(c.Quota) {
			if forwarded && refused == nil {
				refused = d.checkCountable(c.Quota)
			}
			if !forwarded || !d.call.owes(c.Quota) {
				continue
			}
			// A cost above the burst could never pass.
			c.Cost = min(d.call.amountOf(c.Quota, d.call.estimate), c.Quota.AllowanceFor(c.Key).Burst)
			c.Terms = quota.Estimate
		}
		kept = append(kept, c)
	}
	return kept, refused
}

// checkCountable refuses a call that would be free under q only because authd cannot tell its cost.
func (d *decision) checkCountable(q *quota.Definition) *refusal {
	switch {
	case d.call == nil || q.Shadow:
		return nil
	case upgradeOf(d.Request) != "":
		return unmeteredUpgrade
	case q.Measure == measure.Spend && d.call.Metered && d.call.price == nil:
		return unpriced(d.Model, q)
	}
	return nil
}

func unpriced(model string, by *quota.Definition) *refusal {
	message := "the model " + strconv.Quote(model) + " has no price, so a budget cannot count it"
	if model == "" {
		message = "the request names no model, so a budget cannot count it"
	}
	return &refusal{status: http.StatusForbidden, ending: traffic.Unpriced, message: message, quota: by.Name}
}

// explainUsage is reserveUsage for Explain, which knows of a call only the model in its question.
func (d *decision) explainUsage(quotas []quota.Explanation, forwarded bool) (refused *refusal) {
	p := d.tables.prices.find(d.Model)
	for i := range quotas {
		e := &quotas[i]
		isPriced := e.Quota.Measure == measure.Spend && d.Model != ""
		switch {
		case !e.Applies || !countsUsage(e.Quota):
		case !forwarded || d.route.format == nil:
			e.Applies = false
			e.Reason = "it counts only the calls that a route with an LLM api forwards"
		case isPriced && p == nil && !e.Quota.Shadow:
			refused = unpriced(d.Model, e.Quota)
		case isPriced && (p == nil || *p == price{}):
			e.Applies = false
			e.Reason = "the model costs nothing"
		}
	}
	return refused
}
