package proxy

import (
	"cmp"
	"math"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/measure"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/quota"
)

// addQuotaHeaders tells the client where it stands: in Vault's X-Ratelimit
// headers for the tightest rate limit, and in the IETF's fields for each quota.
func (d *decision) addQuotaHeaders(header http.Header) {
	if len(d.Charges) == 0 || !d.tables.view.QuotaConfig.ResponseHeaders || d.Decision.Outcome == quota.Unavailable {
		return
	}
	d.addAPILimitHeaders(header)
	var tightest *quota.Charge
	var policies, states []byte
	for i := range d.Charges {
		c := &d.Charges[i]
		if !d.discloses(c) {
			continue
		}
		name := d.itemName(c.Quota, header)
		policies = appendPolicy(appendItem(policies, name), c)
		states = appendParameter(appendItem(states, name), ";r=", remaining(c))
		if c.Quota.Measure == quota.Slots {
			continue
		}
		if d.showsReset(c) {
			states = appendParameter(states, ";t=", d.secondsToReset(c))
		}
		if measure.Of(c.Quota.Measure).Decimals > 0 {
			// The X-Ratelimit headers have no unit, so a client would misread millionths.
			continue
		}
		if c == d.DecidedBy || (measure.Of(c.Quota.Measure).InLegacyHeaders && (tightest == nil || (tightest != d.DecidedBy && c.Remaining < tightest.Remaining))) {
			tightest = c
		}
	}
	if len(policies) > 0 {
		// These are lists, so the backend's own items stay.
		header["Ratelimit-Policy"] = append(header["Ratelimit-Policy"], string(policies))
		header["Ratelimit"] = append(header["Ratelimit"], string(states))
	}
	if tightest != nil && !leavesFewer(header, remaining(tightest)) {
		header["X-Ratelimit-Limit"] = numberValue(max(1, int64(math.Round(tightest.Quota.AllowanceFor(tightest.Key).Rate))))
		header["X-Ratelimit-Remaining"] = numberValue(remaining(tightest))
		delete(header, "X-Ratelimit-Reset")
		if d.showsReset(tightest) {
			header["X-Ratelimit-Reset"] = numberValue(d.secondsToReset(tightest))
		}
	}
}

// leavesFewer reports whether the backend's own X-Ratelimit headers leave the client no more than
// authd's do. They then stay, all three, since they describe the limit that the client will meet first.
func leavesFewer(header http.Header, remaining int64) bool {
	// Some backends send a fraction, or a list with one number for each of their limits.
	for _, value := range header["X-Ratelimit-Remaining"] {
		for item := range strings.SplitSeq(value, ",") {
			if left, err := strconv.ParseFloat(strings.TrimSpace(item), 64); err == nil && left >= 0 && left <= float64(remaining) {
				return true
			}
		}
	}
	return false
}

// discloses reports whether the headers mention a charge. They leave out shadow quotas, unlimited buckets,
// and measures that are Unlisted. After a refusal they mention only the quota that refused, because
// the others may not have been checked.
func (d *decision) discloses(c *quota.Charge) bool {
	if d.DecidedBy != nil {
		return c == d.DecidedBy
	}
	if limit := c.Quota.Overrides.Get(c.Key); limit != nil && limit.Unlimited {
		return false
	}
	return !c.Quota.Shadow && !measure.Of(c.Quota.Measure).Unlisted
}

func remaining(c *quota.Charge) int64 { return max(0, c.Remaining) }

// showsReset is false for a quota that never resets, unless it has told the client when to return.
func (d *decision) showsReset(c *quota.Charge) bool {
	return c.Quota.Period != quota.Total || (c == d.DecidedBy && d.Decision.Outcome != quota.TooCostly)
}

// secondsToReset is the seconds until the bucket is full or, after a refusal, until the client may return.
func (d *decision) secondsToReset(c *quota.Charge) int64 {
	if c == d.DecidedBy && d.Decision.Outcome != quota.TooCostly {
		return max(1, wholeSeconds(d.Decision.RetryAfter))
	}
	return wholeSeconds(c.Reset)
}

// wholeSeconds rounds up.
func wholeSeconds(d time.Duration) int64 {
	seconds := int64(d / time.Second)
	if d%time.Second > 0 {
		seconds++
	}
	return seconds
}

// itemName returns the quota's name in the IETF's fields, whose strings can hold only ASCII. A client pairs
// the items of the two fields by name, so a name that is taken gets a suffix. A slash in a quota's own name
// is escaped, so the suffix cannot make the name of another quota.
func (d *decision) itemName(q *quota.Definition, header http.Header) string {
	name := url.PathEscape(q.Name)
	// The policy decides, and not this request's charges, so that every response uses the same name.
	if q.Measure == quota.Slots && d.tables.view.State.Record(policy.Ref{Kind: policy.KindRateLimit, Name: q.Name}) != nil {
		name += "/concurrency"
	}
	const maxSuffixes = 8
	for range maxSuffixes {
		if !hasItem(header["Ratelimit"], name) && !hasItem(header["Ratelimit-Policy"], name) {
			break
		}
		name += "/authd"
	}
	return name
}

// hasItem reports whether the lines of a backend's field hold an item with this name.
func hasItem(lines []string, name string) bool {
	for _, line := range lines {
		for item := range strings.SplitSeq(line, ",") {
			if quoted, _, _ := strings.Cut(item, ";"); strings.Trim(quoted, "\" \t") == name {
				return true
			}
		}
	}
	return false
}

// appendItem starts an item of a structured field's list.
func appendItem(list []byte, name string) []byte {
	if len(list) > 0 {
		list = append(list, ", "...)
	}
	return append(append(append(list, '"'), name...), '"')
}

func appendParameter(item []byte, key string, value int64) []byte {
	const maxValue = 999_999_999_999_999
	return strconv.AppendInt(append(item, key...), min(value, maxValue), 10)
}

func appendPolicy(item []byte, c *quota.Charge) []byte {
	d := c.Quota
	if d.Measure == quota.Slots {
		return appendUnit(appendParameter(item, ";q=", int64(cmp.Or(c.Limit, d.MaxFor(c.Key)))), d)
	}
	allowance := d.AllowanceFor(c.Key)
	amount, window := wholeWindow(d, allowance.Rate)
	item = appendParameter(item, ";q=", amount)
	item = appendUnit(item, d)
	if window > 0 {
		item = appendParameter(item, ";w=", window)
	}
	if allowance.Burst != amount {
		item = appendParameter(item, ";authd-burst=", allowance.Burst)
	}
	return item
}

func appendUnit(item []byte, d *quota.Definition) []byte {
	unit := measure.Of(d.Measure).Unit
	if unit == "" {
		return item
	}
	return append(append(append(item, `;qu="`...), unit...), '"')
}

// wholeWindow states a rate as a whole amount in whole seconds, never above the true rate. A month has no fixed window.
func wholeWindow(d *quota.Definition, rate float64) (amount, seconds int64) {
	const day = 24 * 60 * 60
	if d.Period != quota.Rolling {
		return int64(rate), [...]int64{quota.Day: day, quota.Week: 7 * day, quota.Month: 0, quota.Total: 0}[d.Period]
	}
	// The margin keeps 0.1 a second from becoming 1 in 11 seconds.
	const margin = 1e-9
	perSecond := rate / d.Interval.Seconds()
	window := max(float64(wholeSeconds(d.Interval)), math.Ceil(1/perSecond*(1-margin)))
	return max(1, int64(perSecond*window*(1+margin))), int64(window)
}

// smallNumbers spares most header values an allocation. Nothing may change them.
var smallNumbers = func() (all [256]string) {
	for n := range all {
		all[n] = strconv.Itoa(n)
	}
	return all
}()

func numberValue(n int64) []string {
	if n >= 0 && n < int64(len(smallNumbers)) {
		return smallNumbers[n : n+1 : n+1]
	}
	return []string{strconv.FormatInt(n, 10)}
}
