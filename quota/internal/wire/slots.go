package wire

import (
	"github.com/authd-proxy/authd/internal/adaptive"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// TicketItems returns the items of an Acquire. Only a quota of feature level 2 gives a request a place.
func TicketItems(slot Item, place quota.Place) []Item {
	if place == (quota.Place{}) {
		return []Item{slot}
	}
	second := slot
	second.Key = place.Caller
	second.Amount = int64(place.Class)
	return []Item{slot, second}
}

// Place returns the place in the queue that an Acquire asks for.
func (m *Message) Place() quota.Place {
	if len(m.Items) < 2 {
		return quota.Place{}
	}
	return quota.Place{Class: uint8(m.Items[1].Amount), Caller: m.Items[1].Key}
}

// varianceUnits is the number by which a variance is multiplied to travel as an integer.
const varianceUnits = 1e6

// SamplesMessage returns the Latencies message for one key.
func SamplesMessage(ref bucket.Ref, s adaptive.Summary) Message {
	return Message{Kind: Latencies, N: int64(s.Variance * varianceUnits), Items: []Item{{Ref: ref, Amount: s.Answers, Remaining: s.Overloads, Wait: s.Latency}}}
}

// Samples returns what a Latencies message reports.
func (m *Message) Samples() adaptive.Summary {
	item := m.First()
	return adaptive.Summary{Answers: max(0, item.Amount), Overloads: max(0, item.Remaining), Latency: item.Wait, Variance: float64(max(0, m.N)) / varianceUnits}
}

// LimitItem returns the item of a Limit or ResumeLimit message.
func LimitItem(ref bucket.Ref, s adaptive.State) Item {
	return Item{Ref: ref, Amount: int64(s.Limit), Wait: s.Baseline}
}

// LimitState returns what a Limit or ResumeLimit message says.
func (m *Message) LimitState() adaptive.State {
	item := m.First()
	return adaptive.State{Limit: int(item.Amount), Baseline: item.Wait}
}
