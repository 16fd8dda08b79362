package proxy

import (
	"math/bits"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/llm"
)

// price is what a million tokens of one model cost, in millionths of the unit.
type price struct{ input, cachedInput, output int64 }

// priceList finds a model's price. Its keys are those of policy.ModelKey. The zero value has no price.
type priceList struct {
	exact, byPrefix map[string]*price
	// prefixSizes holds the lengths of byPrefix's keys, the longest first.
	prefixSizes []int
}

func compilePrices(state *policy.State) priceList {
	list := priceList{exact: map[string]*price{}, byPrefix: map[string]*price{}}
	for model := range policy.All[*policy.Model](state) {
		p := &price{}
		p.input, p.cachedInput, p.output = model.Millionths()
		if key, isPrefix := strings.CutSuffix(policy.ModelKey(model.Name), "*"); isPrefix {
			list.byPrefix[key] = p
			list.prefixSizes = append(list.prefixSizes, len(key))
		} else {
			list.exact[key] = p
		}
	}
	slices.SortFunc(list.prefixSizes, func(a, b int) int { return b - a })
	list.prefixSizes = slices.Compact(list.prefixSizes)
	return list
}

// find returns the price with the longest match, or nil.
func (l *priceList) find(model string) *price {
	key := policy.ModelKey(model)
	if p := l.exact[key]; p != nil {
		return p
	}
	for _, size := range l.prefixSizes {
		if size <= len(key) && l.byPrefix[key[:size]] != nil {
			return l.byPrefix[key[:size]]
		}
	}
	return nil
}

// costOf returns what usage costs, in millionths. It rounds up, so that no call is too small to cost anything. p may be nil.
func (p *price) costOf(usage llm.Usage) int64 {
	if p == nil {
		return 0
	}
	const perTokens, maxCost = 1_000_000, 1 << 53
	var high uint64
	low := uint64(perTokens - 1)
	for _, term := range [...][2]int64{{usage.Input - usage.CachedInput, p.input}, {usage.CachedInput, p.cachedInput}, {usage.Output, p.output}} {
		termHigh, termLow := bits.Mul64(uint64(term[0]), uint64(term[1]))
		var carry uint64
		low, carry = bits.Add64(low, termLow, 0)
		high += termHigh + carry
	}
	if high >= perTokens {
		return maxCost
	}
	cost, _ := bits.Div64(high, low, perTokens)
	return int64(min(cost, maxCost))
}
