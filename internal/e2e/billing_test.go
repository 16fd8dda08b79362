package e2e

import (
	"encoding/csv"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

const billedCustomers = 1000

// business is a cluster that sells an API, its customers, and the backend's own count of what it served them.
type business struct {
	t     *testing.T
	nodes nodes
	// failing makes the backend fail every seventh request, which it does not count.
	failing  atomic.Bool
	requests atomic.Int64
	// inService is held for reading by each request through that node.
	inService map[*node]*sync.RWMutex

	mu sync.Mutex
	// served has the customer of each request that the backend answered, by the request's number.
	served map[string]string
	// inNewMonth has the requests whose answer said that their month had only just begun.
	inNewMonth map[string]bool
	monthEnds  bool
}

// Half of the names are too long for a bucket key.
func customerName(i int64) string {
	return fmt.Sprintf("customer-%03d%s", i, strings.Repeat("-of-a-long-name", int(i%2)*10))
}

func (b *business) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if number, _ := strconv.Atoi(r.URL.Path[1:]); b.failing.Load() && number%7 == 0 {
		w.WriteHeader(http.StatusInternalServerError)
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.served[r.URL.Path] = r.Header.Get("X-Customer")
}

func (b *business) sendOne(n *node) {
	number := b.requests.Add(1)
	path := fmt.Sprint("/", number)
	answer := n.get(path, "X-Customer", customerName(number%billedCustomers))
	reset, _ := strconv.Atoi(answer.header.Get("X-Ratelimit-Reset"))
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.monthEnds && reset > 3600 {
		b.inNewMonth[path] = true
	}
}

// underLoad runs work while customers call every node that is in service, and for a round of them after it.
func (b *business) underLoad(work func()) {
	var clients sync.WaitGroup
	var stop atomic.Bool
	defer clients.Wait()
	defer stop.Store(true)
	for i := range 12 {
		n := b.nodes.at(i)
		clients.Go(func() {
			for ; !stop.Load(); time.Sleep(20 * time.Millisecond) {
				if b.inService[n].TryRLock() {
					b.sendOne(n)
					b.inService[n].RUnlock()
				}
			}
		})
	}
	work()
	enough := b.requests.Load() + billedCustomers
	testutil.Eventually(b.t, "every customer has called again", func() bool { return b.requests.Load() > enough })
}

// outOfService runs work while no request goes through n, as a load balancer would see to. A request that is
// in a node when it crashes keeps its charge.
func (b *business) outOfService(n *node, work func()) {
	b.inService[n].Lock()
	defer b.inService[n].Unlock()
	work()
	n.start()
	n.awaitReady()
}

func (b *business) counted(newMonth bool) map[string]int {
	b.mu.Lock()
	defer b.mu.Unlock()
	counts := map[string]int{}
	for path, customer := range b.served {
		if b.inNewMonth[path] == newMonth {
			counts[customer]++
		}
	}
	return counts
}

func (n *node) reported(period string) map[string]int {
	rows, err := csv.NewReader(strings.NewReader(n.cli("quota", "report", "monthly", "-period="+period, "-format=csv"))).ReadAll()
	testutil.Must(n.t, err)
	counts := map[string]int{}
	for _, row := range rows[1:] {
		counts[row[0]], _ = strconv.Atoi(row[1])
	}
	return counts
}

// wantReport waits, since a node sends a refund after it has answered the request.
func (b *business) wantReport(when, period string, want map[string]int) {
	b.t.Helper()
	testutil.Equal(b.t, when+": the customers served", len(want), billedCustomers)
	for _, n := range b.nodes {
		testutil.Eventually(b.t, fmt.Sprintf("%s, the report of %s for the %s month is what the backend counted", when, n.id, period), func() bool {
			return maps.Equal(n.reported(period), want)
		})
	}
}

func startBusiness(t *testing.T) (b *business, zone *time.Location) {
	b = &business{t: t, inService: map[*node]*sync.RWMutex{}, served: map[string]string{}, inNewMonth: map[string]bool{}}
	backend := httptest.NewServer(b)
	t.Cleanup(backend.Close)
	// The first release's clock cannot be set, so the zone is one in which the month does not end by itself.
	zone = time.UTC
	if now := time.Now().UTC(); now.Add(time.Hour).Month() != now.Month() {
		var err error
		zone, err = time.LoadLocation("America/New_York")
		testutil.Must(t, err)
	}
	b.nodes = newCluster(t, 3, fmt.Sprintf(`
route "api" {
  url = %q
  auth { required = false }
}
quota_config { enable_rate_limit_response_headers = true }
quota "rate-limit" "monthly" {
  rate        = 100000
  period      = "month"
  time_zone   = %q
  group_by    = "header:X-Customer"
  consistency = "strict"
}`, backend.URL, zone))
	for _, n := range b.nodes {
		n.program = *firstRelease
		b.inService[n] = new(sync.RWMutex)
	}
	b.nodes.start()
	return b, zone
}

func (b *business) crashLeader() {
	leader := b.nodes.leader()
	b.outOfService(leader, func() {
		// This read commits the refunds of the node's last requests.
		leader.reported("current")
		leader.kill()
	})
}

func (b *business) restartAll(clockOffset time.Duration) {
	for _, n := range b.nodes {
		n.stop()
		n.setClock(clockOffset)
	}
	b.nodes.start()
}

func TestMixedReleasesBillAThousandCustomers(t *testing.T) {
	needFirstRelease(t)
	t.Parallel()
	b, zone := startBusiness(t)
	b.underLoad(func() {})
	b.underLoad(func() {
		for _, n := range b.nodes {
			b.outOfService(n, func() {
				n.stop()
				n.program = ""
			})
		}
		b.nodes.awaitLevel(2)
	})
	b.nodes[0].cli("quota", "patch", "monthly", "refund_on=5xx")
	for _, n := range b.nodes {
		n.cli("quota", "read", "monthly")
	}
	b.failing.Store(true)
	b.underLoad(b.crashLeader)
	b.wantReport("after the upgrade and a crash", "current", b.counted(false))

	now := time.Now().In(zone)
	monthEnd := time.Date(now.Year(), now.Month()+1, 1, 0, 0, 0, 0, zone)
	b.restartAll(time.Until(monthEnd) - 10*time.Second)
	b.monthEnds = true
	b.underLoad(func() {
		testutil.Eventually(t, "the new month has begun", func() bool { return len(b.counted(true)) > 0 })
	})
	b.underLoad(b.crashLeader)
	oldMonth := b.counted(false)
	newMonth := b.counted(true)
	b.wantReport("after the month's end and a crash", "previous", oldMonth)
	b.wantReport("after the month's end and a crash", "current", newMonth)

	backup := filepath.Join(t.TempDir(), "backup")
	b.nodes[1].cli("operator", "raft", "snapshot", "save", backup)
	b.nodes[0].cli("quota", "delete", "monthly")
	b.nodes[2].cli("operator", "raft", "snapshot", "restore", backup)
	b.wantReport("after a restore", now.Format("2006-01"), oldMonth)
	b.wantReport("after a restore", "current", newMonth)
	b.underLoad(func() {})
	b.wantReport("after more requests", "previous", oldMonth)
	b.wantReport("after more requests", "current", b.counted(true))
	t.Logf("%d requests, of which the backend served %d", b.requests.Load(), len(b.served))
}
