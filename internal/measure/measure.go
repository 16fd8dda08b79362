// Package measure is the table of the things that a quota can count. Code that
// treats measures differently reads a Traits field, and does not list measures.
//
// A measure's number is stored in checkpoints and is the value of a
// quota.Measure, so a new measure goes at the end.
package measure

import (
	"math"

	"github.com/authd-proxy/authd/internal/feature"
)

// The measures. They are untyped so that they compare with a quota.Measure.
const (
	Requests = iota
	Slots
	Leases
	Errors
	AuthFailures
	BytesIn
	BytesOut
	Tokens
	InputTokens
	OutputTokens
	Spend
)

// Charging is when a request pays, and how much.
type Charging uint8

const (
	// Afterwards takes nothing at admission, which only needs a bucket that is
	// not empty. The amount is spent once it is known.
	Afterwards Charging = iota
	// ByCost takes the cost of the quota or of the route at admission.
	ByCost
	// OneUnit takes one slot or lease, which is given back later.
	OneUnit
	// ByUsage reserves an estimate of what a call to an LLM API will use, and settles for what it did use.
	ByUsage
)

// InDecisions is what a decision listener does with a quota. Such a listener never sees a request's
// body, its response or its end.
type InDecisions uint8

const (
	// Refuses refuses the quota's requests, which must never be free. It is what a new measure does unless its row says otherwise.
	Refuses InDecisions = iota
	// Applies charges the quota as the proxy does.
	Applies
	// Skipped leaves the quota out, with a warning.
	Skipped
)

// Traits is how the quotas of one measure behave.
type Traits struct {
	// Count is the measure's spelling in a rate limit's count field. It is empty
	// for a measure that has a type of quota to itself.
	Count string
	// Level is the feature level of the count. Zero is the first.
	Level    feature.Level
	Charging Charging
	// InDecisions says whether the measure can apply on a decision listener.
	InDecisions InDecisions
	// Exemptible says that the exempt paths of quota_config lift these quotas.
	Exemptible bool
	// BeforeIdentity says that the quota is checked before the caller is known.
	// It can then neither select nor group by anything about the caller.
	BeforeIdentity bool
	// Streamed says that the amount adds up while the request is under way, so a quota may cut the request off.
	Streamed bool
	// Unit is the "qu" parameter of the RateLimit-Policy header. Empty means requests.
	Unit string
	// Decimals is the number of decimal places of an amount. The accounts count in the last of them.
	Decimals int
	// Unlisted keeps the quota out of the RateLimit headers unless it refused the request.
	Unlisted bool
	// InLegacyHeaders lets the quota fill the X-RateLimit headers of an admitted request.
	InLegacyHeaders bool
}

var table = [...]Traits{
	Requests:     {Count: "requests", Charging: ByCost, Exemptible: true, InLegacyHeaders: true, InDecisions: Applies},
	Slots:        {Charging: OneUnit, Unit: "concurrent-requests", InDecisions: Skipped},
	Leases:       {Charging: OneUnit},
	Errors:       {Count: "errors", Unlisted: true, InDecisions: Skipped},
	AuthFailures: {Count: "auth_failures", BeforeIdentity: true, InDecisions: Applies},
	BytesIn:      {Count: "bytes_in", Streamed: true, Unit: "content-bytes", InDecisions: Skipped},
	BytesOut:     {Count: "bytes_out", Streamed: true, Unit: "content-bytes", InDecisions: Skipped},
	Tokens:       {Count: "tokens", Level: 2, Charging: ByUsage, Unit: "tokens"},
	InputTokens:  {Count: "input_tokens", Level: 2, Charging: ByUsage, Unit: "input-tokens"},
	OutputTokens: {Count: "output_tokens", Level: 2, Charging: ByUsage, Unit: "output-tokens"},
	Spend:        {Count: "spend", Level: 2, Charging: ByUsage, Unit: "spend-millionths", Decimals: 6},
}

// unknown is for a number that the table lacks, which a program that builds its own quota.Definition may use.
var unknown Traits

// Of returns the traits of a measure. The caller must not change them.
func Of[M ~uint8](m M) *Traits {
	if int(m) >= len(table) {
		return &unknown
	}
	return &table[m]
}

// AlwaysStacks reports whether every matching quota of the measure applies, and not only the most specific one.
func (t *Traits) AlwaysStacks() bool { return t.Charging == Afterwards }

// MayBeNamed reports whether a check or a descriptor may charge a quota of the measure.
func (t *Traits) MayBeNamed() bool { return t.Charging == ByCost && t.InDecisions == Applies }

// Amount converts what the accounts count to the unit that users see. It is exact up to 15 digits.
func (t *Traits) Amount(counted int64) float64 { return float64(counted) / math.Pow10(t.Decimals) }

// Counted undoes Amount. If the measure has decimals, it rounds to the last of them.
func (t *Traits) Counted(amount float64) float64 {
	if t.Decimals == 0 {
		return amount
	}
	return math.Round(amount * math.Pow10(t.Decimals))
}

// IsExact reports whether an amount has no more decimal places than the accounts count.
func (t *Traits) IsExact(amount float64) bool { return t.Amount(int64(t.Counted(amount))) == amount }

// TakesCost reports whether admission may take more than one token, and so refuse a bucket that is not empty.
func (t *Traits) TakesCost() bool { return t.Charging == ByCost || t.Charging == ByUsage }

// Counts lists the values of a rate limit's count field.
func Counts() []string {
	var counts []string
	for _, traits := range table {
		if traits.Count != "" {
			counts = append(counts, traits.Count)
		}
	}
	return counts
}

// ByCount returns the measure that a count field names. The default is Requests.
func ByCount(count string) uint8 {
	for m, traits := range table {
		if count != "" && traits.Count == count {
			return uint8(m)
		}
	}
	return Requests
}
