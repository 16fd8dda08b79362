package ledger_test

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/billing"
	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/ledger"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// billed is a cluster at the current level, whose quota has a period. Its clock starts on 15 January 2027.
type billed struct {
	*cluster
	lastAsk uint64
}

func newBilled(t *testing.T, period quota.Period, alertAt ...float64) *billed {
	d := strict(rate(100, 0))
	d.Period = period
	d.KeepPeriods = 3
	d.AlertAt = alertAt
	b := &billed{cluster: newCluster(t, d)}
	b.leader.SetLevel(feature.Current)
	b.follower.SetLevel(feature.Current)
	return b
}

func (b *billed) refOf(name string) bucket.Ref {
	return bucket.Ref{Quota: b.quota.ID, Key: b.quota.ParseKey(name)[0]}
}

// sends takes a session that has not timed out.
func (b *billed) sends(messages ...wire.Message) {
	b.a.peer.SetLevel(feature.Current)
	b.a.sends(messages...)
}

// charge has the leader decide an ask, and commits nothing after it.
func (b *billed) charge(name string, tokens int64) {
	b.lastAsk++
	item := wire.Item{Ref: b.refOf(name), Revision: b.quota.Revision, Amount: tokens}
	if len(name) > len(quota.Key{}) {
		b.sends(wire.Message{Kind: wire.Name, Items: []wire.Item{{Ref: item.Ref}}, Text: []byte(name)})
	}
	b.sends(wire.Message{Kind: wire.Ask, ID: b.lastAsk, Items: []wire.Item{item}})
}

// settle ticks both ledgers, and commits whatever is due, until the lease is fresh and nothing is pending.
func (b *billed) settle() {
	for range 8 {
		b.wait(60 * ms)
		b.follower.Tick(b.now)
		if b.leader.CheckpointDue() {
			b.commit()
		}
		b.a.read().Take()
	}
}

// skipTo moves the clock to some time before the end of the period, with a session and a lease that are fresh.
func (b *billed) skipTo(beforeEnd time.Duration) {
	b.now = bucket.Time(b.leader.CurrentPeriod(b.quota, b.now).End).Add(-beforeEnd)
	b.failOver()
}

func (b *billed) nextPeriod() {
	b.skipTo(ms)
	b.now = b.now.Add(ms)
}

func (b *billed) rewrite(change func(*quota.Definition)) {
	next := *b.quota
	next.Revision++
	change(&next)
	b.quota = &next
	for _, l := range []*ledger.Ledger{b.leader, b.follower} {
		l.SetQuotas(quota.NewSet([]*quota.Definition{b.quota}, quota.Exemptions{}), next.Revision, b.now)
	}
}

type figures map[string]int64

// figuresOf reads a period in pages of two rows.
func (b *billed) figuresOf(l *ledger.Ledger, period string) figures {
	b.t.Helper()
	statement, err := l.Statement(b.quota, period, b.now)
	testutil.Must(b.t, err)
	found := figures{}
	var after *quota.Key
	for more := true; more; {
		page := statement.Page(after, 2, func() {})
		for row := range page.Rows {
			if alone, _ := statement.Row(row.Key); alone != row || (after != nil && billing.CompareKeys(after, &row.Key) >= 0) {
				b.t.Fatalf("the row %+v is out of order, or reads alone as %+v", row, alone)
			}
			found[row.KeyText(b.quota)] = row.Used
			after = &row.Key
		}
		more = page.More
	}
	return found
}

func (b *billed) restarted(from *ledger.Ledger) *ledger.Ledger {
	var snapshot bytes.Buffer
	_, err := from.Snapshot().WriteTo(&snapshot)
	testutil.Must(b.t, err)
	l := ledger.New(100, 7)
	l.SetLevel(feature.Current)
	l.SetQuotas(quota.NewSet([]*quota.Definition{b.quota}, quota.Exemptions{}), b.quota.Revision, b.now)
	restoration := l.BeginRestore()
	testutil.Must(b.t, restoration.Load(&snapshot, b.now))
	l.Restore(restoration)
	return l
}

// hasFigures checks both ledgers, and a snapshot of each.
func (b *billed) hasFigures(period string, want figures) {
	b.t.Helper()
	for i, l := range []*ledger.Ledger{b.leader, b.follower, b.restarted(b.leader), b.restarted(b.follower)} {
		if got := b.figuresOf(l, period); !maps.Equal(got, want) {
			b.t.Fatalf("ledger %d has %v for the period %q, want %v", i, got, period, want)
		}
	}
}

func (b *billed) refuses(period, cause string) {
	b.t.Helper()
	for _, l := range []*ledger.Ledger{b.leader, b.follower, b.restarted(b.follower)} {
		if _, err := l.Statement(b.quota, period, b.now); err == nil || !strings.Contains(err.Error(), cause) {
			b.t.Fatalf("reading the period %q gives the error %v, want %q", period, err, cause)
		}
	}
}

var longName = strings.Repeat("long", 9)

// A step may leave charges, or closed buckets, uncommitted or in flight when the period ends or the leader changes.
func TestEveryPeriodHasWhatWasCommittedInIt(t *testing.T) {
	names := []string{"a", "b", "c", "d", longName, longName + "2"}
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 0))
		b := newBilled(t, quota.Day)
		committed := map[string]figures{}
		var pending []func()
		confirm := func(charges []func()) {
			for _, count := range charges {
				count()
			}
		}
		charge := func() {
			name := names[random.IntN(len(names))]
			day := b.leader.CurrentPeriod(b.quota, b.now).Name
			b.charge(name, 1)
			pending = append(pending, func() { committed[day][name]++ })
		}
		for range 3 {
			b.skipTo(40 * ms)
			for _, at := range []bucket.Time{b.now, b.now.Add(time.Hour)} {
				if day := bucket.PeriodAt(bucket.NewRule(b.quota), at).Name; committed[day] == nil {
					committed[day] = figures{}
				}
			}
			for range 30 {
				switch step := random.IntN(10); {
				case step < 4:
					charge()
				case step < 6:
					b.wait(10 * ms)
				case step == 6:
					b.rewrite(func(d *quota.Definition) { d.Primary.Burst++ })
				case !b.leader.CheckpointDue():
				case step == 7:
					checkpoint := b.cut()
					inFlight := pending
					pending = nil
					b.wait(10 * ms)
					charge()
					b.finishCommit(checkpoint)
					confirm(inFlight)
				case step == 8:
					b.failCommit()
				default:
					b.cut()
					b.wait(10 * ms)
					charge()
					for day, want := range committed {
						if got, err := b.restarted(b.leader).Statement(b.quota, day, b.now); err == nil && got.Closed() {
							testutil.Equal(t, fmt.Sprint("seed ", seed, ": a snapshot of the leader"), fmt.Sprint(b.figuresOf(b.restarted(b.leader), day)), fmt.Sprint(want))
						}
					}
					pending = nil
					b.failOver()
				}
			}
			b.settle()
			confirm(pending)
			pending = nil
			for day, want := range committed {
				b.hasFigures(day, want)
			}
		}
	}
}

func TestAnEndedPeriodOutlastsWhatComesBeforeItIsClosed(t *testing.T) {
	reset := func(flags wire.Flags) func(*billed) {
		return func(b *billed) {
			b.sends(synced, wire.Message{Kind: wire.Reset, Flags: flags, ID: 1, Items: []wire.Item{{Ref: b.refOf(longName)}}})
			b.b.sends(synced)
			b.commit()
			b.commit()
		}
	}
	for name, event := range map[string]func(*billed){
		"a follower's sweep": func(b *billed) { b.charge("other", 1); b.commit(); b.follower.Tick(b.now) },
		"a higher limit":     func(b *billed) { b.rewrite(func(d *quota.Definition) { d.Primary.Burst = 500 }) },
		"another period":     func(b *billed) { b.rewrite(func(d *quota.Definition) { d.Period = quota.Day }) },
		"an interval":        func(b *billed) { b.rewrite(func(d *quota.Definition) { d.Period = quota.Rolling }) },
		"a reset of the key": reset(0),
		"a reset of all":     reset(wire.All),
		"a full store": func(b *billed) {
			for i := range 120 {
				b.charge(fmt.Sprint(i), 1)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBilled(t, quota.Month)
			b.charge(longName, 7)
			b.settle()
			b.nextPeriod()
			event(b)
			b.settle()
			b.hasFigures("2027-01", figures{longName: 7})
		})
	}
}

func TestABlockByHandAsThePeriodEndsKeepsItsCount(t *testing.T) {
	for commitsBefore := range 3 {
		b := newBilled(t, quota.Month)
		b.charge("a", 7)
		b.settle()
		b.skipTo(ms)
		b.b.sends(synced)
		b.sends(synced, wire.Message{Kind: wire.Block, ID: 1, Span: time.Hour, Items: []wire.Item{{Ref: b.refOf("a")}}})
		b.commit()
		endPeriodAt := func(step int) {
			if step == commitsBefore {
				b.now = b.now.Add(2 * ms)
			}
		}
		endPeriodAt(0)
		checkpoint := b.cut()
		endPeriodAt(1)
		b.finishCommit(checkpoint)
		endPeriodAt(2)
		b.hasFigures("previous", figures{"a": 7})
		b.settle()
		b.hasFigures("previous", figures{"a": 7})
	}
}

func TestARefundAfterThePeriodsEndComesOffThatPeriod(t *testing.T) {
	b := newBilled(t, quota.Month)
	b.skipTo(20 * ms)
	paidAt := b.now
	b.charge("refunded", 5)
	b.charge("withdrawn", 3)
	withdrawal := wire.Message{Kind: wire.Ask, Flags: wire.Withdrawn, ID: b.lastAsk, Items: []wire.Item{{Ref: b.refOf("withdrawn"), Amount: 3}}}
	b.now = b.now.Add(30 * ms)
	b.charge("refunded", 4)
	b.sends(withdrawal, wire.Message{Kind: wire.Spend, Flags: wire.Dated, ID: 1, N: int64(paidAt), Items: []wire.Item{{Ref: b.refOf("refunded"), Amount: -2}}})
	b.settle()
	b.hasFigures("previous", figures{"refunded": 3})
	b.hasFigures("", figures{"refunded": 4})
}

func TestOnlySoManyPeriodsAreKept(t *testing.T) {
	b := newBilled(t, quota.Month)
	for month := range int64(5) {
		b.charge("a", month+1)
		b.settle()
		b.nextPeriod()
	}
	b.settle()
	b.hasFigures("previous", figures{"a": 5})
	b.hasFigures("2027-03", figures{"a": 3})
	b.refuses("2027-02", "no longer kept, since keep_periods is 3")
	b.refuses("2027-07", "has not begun")
	b.refuses("2027-05-31", "not a period of this quota")

	b.rewrite(func(d *quota.Definition) { d.KeepPeriods = 12 })
	b.settle()
	b.refuses("2027-02", "dropped before keep_periods was raised")
}

func TestATotalNeverResets(t *testing.T) {
	b := newBilled(t, quota.Total)
	b.charge("a", 100)
	b.settle()
	b.now = b.now.Add(20 * 366 * 24 * time.Hour)
	b.failOver()
	b.charge("a", 1)
	b.settle()
	b.hasFigures("", figures{"a": 100})
	b.refuses("previous", "no day, week or month")
}

func (b *billed) hasAlerts(want string) {
	b.t.Helper()
	var got []string
	alerts := append(b.leader.TakeAlerts(), b.follower.TakeAlerts()...)
	for _, a := range alerts {
		text := fmt.Sprintf("%.1s %s %v %d", a.KeyText(b.quota), a.Period.Name, a.Threshold, a.Used)
		if a.Resumed {
			text += " resumed"
		}
		got = append(got, text)
	}
	b.leader.AlertsWritten(alerts, true, b.now)
	testutil.Equal(b.t, "the alerts", strings.Join(got, "; "), want)
}

func TestAnAlertComesOnceInAPeriod(t *testing.T) {
	b := newBilled(t, quota.Month, 0.07, 0.8, 1)
	b.charge("a", 6)
	b.settle()
	b.hasAlerts("")

	// One that is never committed is not given out, and the next leader raises it again.
	b.charge("a", 1)
	b.cut()
	b.failOver()
	b.hasAlerts("")
	b.charge("a", 1)
	b.failCommit()
	b.hasAlerts("")
	b.settle()
	b.hasAlerts("a 2027-01 0.07 7")

	// Neither a refund nor a new leader repeats it.
	b.sends(wire.Message{Kind: wire.Spend, ID: 1, Items: []wire.Item{{Ref: b.refOf("a"), Amount: -5}}})
	b.settle()
	b.failOver()
	b.charge("a", 10)
	b.settle()
	b.hasAlerts("")

	// If the leader is lost while the checkpoint is in flight, the next gives them out.
	b.charge("a", 88)
	checkpoint := b.cut()
	b.leader.Follow()
	b.apply(checkpoint)
	b.hasAlerts("")
	b.failOver()
	b.hasAlerts("a 2027-01 0.8 100 resumed; a 2027-01 1 100 resumed")
	b.settle()

	b.nextPeriod()
	b.charge("a", 7)
	b.settle()
	b.hasAlerts("a 2027-02 0.07 7")
	b.hasFigures("previous", figures{"a": 100})
}

func TestAnAlertThatWasNotWrittenOutlastsItsLeader(t *testing.T) {
	b := newBilled(t, quota.Month, 0.1, 0.5, 0.8)
	b.charge(longName, 10)
	b.settle()
	first := b.leader.TakeAlerts()
	b.charge(longName, 80)
	b.leader.AlertsWritten(first, true, b.now)
	b.settle()
	testutil.Equal(t, "the alerts that are taken, and never written", len(b.leader.TakeAlerts()), 2)

	// The next leader starts from a snapshot, after the period has ended.
	b.follower = b.restarted(b.follower)
	b.follower.SetMembers([]string{"a", "b"})
	b.now = bucket.Time(b.leader.CurrentPeriod(b.quota, b.now).End)
	b.failOver()
	b.hasAlerts("l 2027-01 0.5 90 resumed; l 2027-01 0.8 90 resumed")
	b.settle()
	b.failOver()
	b.hasAlerts("")
}

func TestAPlannedStepDownWaitsForItsAlerts(t *testing.T) {
	b := newBilled(t, quota.Month, 0.1)
	b.charge("a", 10)
	b.settle()
	alerts := b.leader.TakeAlerts()
	b.leader.Yield(b.now)
	b.settle()
	testutil.Equal(t, "yielded while an alert is being written", b.leader.Yielded(), false)
	b.leader.AlertsWritten(alerts, true, b.now)
	b.settle()
	testutil.Equal(t, "yielded afterwards", b.leader.Yielded(), true)
	b.failOver()
	b.hasAlerts("")
}

func TestTheTokensOfAGrantRaiseNoAlertUntilTheyAreUsed(t *testing.T) {
	b := newBilled(t, quota.Month, 0.01)
	b.rewrite(func(d *quota.Definition) {
		d.Consistency = quota.Cluster
		d.Primary = quota.Allowance{Rate: 10_000, Burst: 10_000}
	})
	b.settle()
	grantAndReturn := func(unused int64) {
		b.charge("a", 1)
		b.settle()
		b.sends(wire.Message{Kind: wire.Want, Items: []wire.Item{{Ref: b.refOf("a"), Revision: b.quota.Revision, Amount: 200}}})
		grant := b.a.receivesOne(wire.Grant)
		testutil.Equal(t, "the grant", grant.First().Amount, 200)
		b.charge("a", 1)
		b.sends(wire.Message{Kind: wire.Return, ID: grant.ID, Items: []wire.Item{{Ref: b.refOf("a"), Amount: unused}}})
		b.settle()
	}
	grantAndReturn(200)
	b.hasAlerts("")
	grantAndReturn(0)
	b.hasAlerts("a 2027-01 0.01 204")
}
