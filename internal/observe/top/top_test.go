package top

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

// noon is the start of a slice of either kind.
var noon = time.Date(2030, 1, 2, 12, 0, 0, 0, time.UTC)

// node is a Tracker whose clock is ahead by skew. Times are given as durations since noon.
type node struct {
	*Tracker
	skew time.Duration
}

func newNode(skew time.Duration) node {
	n := node{New(), skew}
	n.epoch = noon.Add(skew)
	return n
}

func (n node) send(count int, at time.Duration, r traffic.Record) {
	r.Start = noon.Add(at + n.skew)
	for range count {
		n.Observe(&r)
	}
}

func rank(q Query, at time.Duration, nodes ...node) Ranking {
	q.Now = noon.Add(at).Unix()
	var summaries []Summary
	for _, n := range nodes {
		summaries = append(summaries, n.summarise(q, noon.Add(at+n.skew)))
	}
	return Rank(summaries, DefaultRows)
}

func users(window time.Duration) Query { return Query{By: ByUser, Window: window} }

func user(name, namespace string) traffic.Record {
	caller := traffic.NewCaller("", name)
	caller.Namespace = namespace
	return traffic.Record{Caller: caller}
}

func from(address string) traffic.Record {
	return traffic.Record{Address: netip.MustParseAddr(address)}
}

func numbered(n uint32) netip.Addr {
	return netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)})
}

func wantRows(t *testing.T, got Ranking, want ...Row) {
	t.Helper()
	if !slices.Equal(got.Rows, want) {
		t.Errorf("got  %+v\nwant %+v", got.Rows, want)
	}
}

func TestEachDimension(t *testing.T) {
	n := newNode(0)
	ann := user("ann", "acme/eng")
	ann.Address = netip.MustParseAddr("192.0.2.1")
	ann.Route = &policy.Route{Name: "api", Namespace: "acme"}
	ann.BytesIn = 1
	ann.BytesOut = 9
	n.send(3, 0, ann)
	ann.Ending = traffic.RateLimited
	n.send(2, time.Second, ann)
	for _, address := range []string{"2001:db8::1", "2001:db8::2", "::1"} {
		n.send(1, 0, from(address))
	}
	by := func(d Dimension, namespace string) Ranking {
		return rank(Query{By: d, Window: time.Minute, Namespace: namespace}, 2*time.Second, n)
	}
	annAs := func(name, namespace string) Row {
		return Row{Name: name, Namespace: namespace, Requests: 5, Refused: 2, Bytes: 50, Peak: 3}
	}
	others := Row{Requests: 3, Peak: 3}
	wantRows(t, by(ByUser, ""), annAs("ann", "acme/eng"), others)
	wantRows(t, by(ByNamespace, ""), annAs("acme/eng", "acme/eng"), others)
	wantRows(t, by(ByRoute, ""), annAs("api", "acme"), others)
	wantRows(t, by(ByAddress, ""), annAs("192.0.2.1", ""), Row{Name: "2001:db8::/64", Requests: 2, Peak: 2}, Row{Name: "::/64", Requests: 1, Peak: 1})

	wantRows(t, by(ByUser, "acme"), annAs("ann", "acme/eng"))
	wantRows(t, by(ByUser, "ac"))
	wantRows(t, by(ByRoute, "acme/eng"))
	wantRows(t, by(ByAddress, "acme"))
	testutil.Equal(t, "all requests", by(ByUser, "").Requests, 8)
	testutil.Equal(t, "the requests that acme may know of", by(ByUser, "acme").Requests, 5)
}

func TestWhatCountsAsRefused(t *testing.T) {
	for _, c := range []struct {
		ending  traffic.Ending
		status  int
		refused bool
	}{
		{traffic.NoSlot, 429, true}, {traffic.Unauthenticated, 401, true}, {traffic.Overloaded, 503, true}, {traffic.RuleAnswered, 410, true},
		{traffic.Completed, 429, false}, {"connect_failed", 502, false}, {traffic.ClientGone, 499, false}, {traffic.RuleAnswered, 302, false},
	} {
		testutil.Equal(t, fmt.Sprint(c.ending, c.status), wasRefused(&traffic.Record{Ending: c.ending, Status: c.status}), c.refused)
	}
}

func TestWindows(t *testing.T) {
	steady, idle := newNode(0), newNode(0)
	const end = 2 * time.Hour
	for at := time.Duration(0); at < end; at += time.Second {
		steady.send(1, at, user("ann", ""))
	}
	for window, want := range map[time.Duration]uint64{time.Minute: 70, 5 * time.Minute: 310, time.Hour: 3900} {
		wantRows(t, rank(users(window), end-time.Second, steady), Row{Name: "ann", Requests: want, Peak: 1})
	}

	idle.send(7, 0, user("bob", ""))
	for window, gone := range map[time.Duration]time.Duration{time.Minute: 70 * time.Second, 5 * time.Minute: 310 * time.Second, time.Hour: 65 * time.Minute} {
		wantRows(t, rank(users(window), gone-time.Second, idle), Row{Name: "bob", Requests: 7, Peak: 7})
		wantRows(t, rank(users(window), gone, idle))
	}
}

func TestPeakIsTheClusters(t *testing.T) {
	a, b := newNode(0), newNode(0)
	ann := user("ann", "")
	a.send(10, 0, ann)
	a.send(7, time.Second, ann)
	b.send(6, time.Second, ann)
	b.send(11, 2*time.Second, ann)
	exact := Row{Name: "ann", Requests: 34, Peak: 13}
	wantRows(t, rank(users(time.Minute), time.Minute, a, b), exact)
	wantRows(t, rank(users(time.Hour), 5*time.Minute, a, b), exact)

	// This retires the slice on one node only.
	a.send(1, time.Duration(len(a.recent))*recentSlice*time.Second, ann)
	wantRows(t, rank(users(time.Hour), 30*time.Minute, a, b), Row{Name: "ann", Requests: 35, Peak: 21})
}

func TestANodeWithAWrongClockIsCounted(t *testing.T) {
	for _, skew := range []time.Duration{-3*time.Hour - 7*time.Second, 43 * time.Second} {
		right, wrong := newNode(0), newNode(skew)
		right.send(2, 5*time.Second, user("ann", ""))
		wrong.send(3, 5*time.Second, user("ann", ""))
		wantRows(t, rank(users(time.Minute), 30*time.Second, right, wrong), Row{Name: "ann", Requests: 5, Peak: 5})
		wantRows(t, rank(users(time.Minute), 2*time.Minute, right, wrong))
	}
}

func TestSlowAndLongRequests(t *testing.T) {
	n := newNode(0)
	slow := user("slow", "")
	for seconds := range 4 {
		slow.Total = time.Duration(seconds) * time.Second
		n.send(1, 0, slow)
	}
	wantRows(t, rank(users(time.Minute), 5*time.Second, n), Row{Name: "slow", Requests: 4, Peak: 4})
	long := user("long", "")
	long.Total = 3 * time.Hour
	n.send(1, 0, long)
	wantRows(t, rank(users(time.Minute), long.Total, n), Row{Name: "long", Requests: 1, Peak: 1})
}

func TestLongNamesAreShortenedAndStayApart(t *testing.T) {
	n := newNode(0)
	long := strings.Repeat("é", 500)
	n.send(2, 0, user(long+"a", "acme/"+long))
	n.send(1, 0, user(long+"b", "acme/"+long))
	rows := rank(Query{By: ByUser, Window: time.Minute, Namespace: "acme"}, 0, n).Rows
	testutil.Equal(t, "rows", len(rows), 2)
	for _, row := range rows {
		if len(row.Name) > maxTextSize || len(row.Namespace) > maxTextSize || !utf8.ValidString(row.Name) {
			t.Errorf("got %+v", row)
		}
	}
}

func TestCountsAreExactUpToCapacity(t *testing.T) {
	n := newNode(0)
	for at := time.Duration(0); at < 10*time.Minute; at += 20 * time.Second {
		for i := range uint32(capacity) {
			n.send(1, at, traffic.Record{Address: numbered(i)})
		}
	}
	got := rank(Query{By: ByAddress, Window: time.Hour}, 10*time.Minute, n)
	testutil.Equal(t, "the error", got.MaxError, 0)
	testutil.Equal(t, "the last row's requests", got.Rows[DefaultRows-1].Requests, 30)
}

// The mixes have crowds of several sizes. Callers with just over 1% are spread evenly, or come only early or late.
func TestEveryoneOverOnePercentIsListedWithinTheError(t *testing.T) {
	const requests = 10_000
	for seed, mix := range []struct {
		crowd, heavy uint32
		span         time.Duration
	}{{1 << 20, 5, time.Second}, {1 << 20, 30, time.Hour}, {400, 20, 8 * time.Minute}, {3000, 70, 8 * time.Minute}} {
		random := rand.New(rand.NewPCG(uint64(seed), 0))
		nodes := []node{newNode(0), newNode(0), newNode(0)}
		truth := map[string]uint64{}
		for i := range uint32(requests) {
			caller := mix.heavy + random.Uint32N(mix.crowd)
			if lot := random.Uint32N(85); lot < mix.heavy {
				caller = lot
			} else if lot == 84 || (lot > 80 && i > requests*3/4) {
				caller = 1<<21 + i*4/requests
			}
			truth[numbered(caller).String()]++
			nodes[random.IntN(len(nodes))].send(1, mix.span*time.Duration(i)/requests, traffic.Record{Address: numbered(caller)})
		}
		got := rank(Query{By: ByAddress, Window: time.Hour}, mix.span, nodes...)
		if got.Requests != requests || got.MaxError == 0 || got.MaxError > requests/(capacity/2) {
			t.Errorf("mix %d: %d requests, with an error of %d", seed, got.Requests, got.MaxError)
		}
		for _, row := range got.Rows {
			if sent := truth[row.Name]; row.Requests > sent || sent > row.Requests+row.MaxError || row.MaxError > got.MaxError {
				t.Errorf("mix %d: %d requests are listed as %+v", seed, sent, row)
			}
			delete(truth, row.Name)
		}
		for name, sent := range truth {
			if sent > requests/100 {
				t.Errorf("mix %d: %s sent %d requests, and is not listed", seed, name, sent)
			}
		}
	}
}

func TestAnswerWhileRequestsAreCounted(t *testing.T) {
	tracker := New()
	ask := func(q Query) (summary Summary, err error) {
		request, err := json.Marshal(q)
		testutil.Must(t, err)
		answer, err := tracker.Answer(t.Context(), request)
		if err == nil {
			err = json.Unmarshal(answer, &summary)
		}
		return summary, err
	}
	var senders sync.WaitGroup
	for range 4 {
		senders.Go(func() {
			for range 500 {
				tracker.Observe(&traffic.Record{Start: time.Now()})
			}
		})
	}
	testutil.Eventually(t, "all requests are counted", func() bool {
		summary, err := ask(Query{By: ByRoute, Window: time.Hour, Now: time.Now().Unix()})
		testutil.Must(t, err)
		return summary.Requests == 2000 && summary.Rows[0].Requests == 2000
	})
	senders.Wait()
	for _, q := range []Query{{By: "host", Window: time.Minute}, {By: ByUser, Window: 2 * time.Minute}} {
		if _, err := ask(q); err == nil {
			t.Errorf("%+v was answered", q)
		}
	}
}

// flood is one user's requests from ever new addresses.
type flood struct {
	*Tracker
	record traffic.Record
	sent   uint32
}

func newFlood() *flood {
	f := &flood{Tracker: New(), record: user("ann", "acme/eng")}
	f.record.Route = &policy.Route{Name: "api", Namespace: "acme"}
	f.record.Ending = traffic.Completed
	f.record.Start = time.Now()
	return f
}

func (f *flood) send(count int, addresses uint32, gap time.Duration) {
	for range count {
		f.sent++
		f.record.Address = numbered(f.sent % addresses)
		f.record.Start = f.record.Start.Add(gap)
		f.Observe(&f.record)
	}
}

func TestObserveAllocatesNothing(t *testing.T) {
	f := newFlood()
	testutil.Equal(t, "allocations", testing.AllocsPerRun(2, func() {
		// The first requests overflow a table. The others last long enough for slices to be retired.
		f.send(4*capacity, 1e6, time.Millisecond)
		f.send(600, 1e6, time.Second)
	}), 0)
}

func liveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// BenchmarkObserve sends a million requests in each hour. It fails if the tracker outgrows its bound.
func BenchmarkObserve(b *testing.B) {
	for _, addresses := range []uint32{1, 1e6} {
		b.Run(fmt.Sprint("addresses=", addresses), func(b *testing.B) {
			before := liveHeap()
			f := newFlood()
			f.send(1e6, addresses, time.Hour/1e6)
			b.ReportAllocs()
			for b.Loop() {
				f.send(1, addresses, time.Hour/1e6)
			}
			megabytes := float64(liveHeap()-before) / 1e6
			runtime.KeepAlive(f)
			b.ReportMetric(megabytes, "MB")
			if megabytes >= 16 {
				b.Errorf("the tracker takes %.1f MB", megabytes)
			}
		})
	}
}

// BenchmarkSummarise reads an hour in which every table was full.
func BenchmarkSummarise(b *testing.B) {
	f := newFlood()
	f.send(1e6, 1e6, time.Hour/1e6)
	b.ReportAllocs()
	for b.Loop() {
		f.summarise(Query{By: ByAddress, Window: time.Hour, Now: f.record.Start.Unix()}, f.record.Start)
	}
}
