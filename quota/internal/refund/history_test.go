package refund_test

import (
	"math"
	"math/rand/v2"
	"testing"

	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/refund"
)

type payment struct {
	at     bucket.Time
	amount float64
}

// spentAt replays payments on a bucket that refills one token in each unit of time.
func spentAt(payments []payment, now bucket.Time) (spent float64) {
	var last bucket.Time
	for _, p := range payments {
		spent = max(0, spent-float64(p.at-last)) + p.amount
		last = p.at
	}
	return max(0, spent-float64(now-last))
}

// compareWithReplay makes random payments and refunds, and returns the extremes of how much more the bucket
// has spent than one that was never paid the refunded tokens.
func compareWithReplay(seed uint64, steps, maxGap int) (least, most float64) {
	random := rand.New(rand.NewPCG(seed, 1))
	var history refund.History
	var payments []payment
	var now bucket.Time
	var spent float64
	for range steps {
		gap := 1 + random.IntN(maxGap)
		now += bucket.Time(gap)
		spent = max(0, spent-float64(gap))
		before := spent
		if len(payments) == 0 || random.IntN(3) > 0 {
			amount := float64(1 + random.IntN(100))
			payments = append(payments, payment{now, amount})
			spent += amount
		} else {
			p := &payments[random.IntN(len(payments))]
			amount := math.Floor(p.amount * random.Float64())
			p.amount -= amount
			spent = max(0, spent-history.Refund(amount, 0, spent, p.at))
		}
		history.Record(before, spent, now)
		excess := spent - spentAt(payments, now)
		least = min(least, excess)
		most = max(most, excess)
	}
	return least, most
}

func TestARefundLeavesTheBucketAsIfItHadNeverBeenPaid(t *testing.T) {
	for seed := range uint64(2000) {
		if least, most := compareWithReplay(seed, 32, 10+int(seed%80)); least != 0 || most != 0 {
			t.Fatalf("seed %d: the bucket is off by %v to %v", seed, least, most)
		}
	}
}

func TestAFullHistoryNeverRefundsTooMuch(t *testing.T) {
	for seed := range uint64(100) {
		if least, _ := compareWithReplay(seed, 400, 10+int(seed%50)); least < 0 {
			t.Fatalf("seed %d: the bucket has gained %v tokens", seed, -least)
		}
	}
}
