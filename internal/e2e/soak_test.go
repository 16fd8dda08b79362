package e2e

import (
	"flag"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"text/tabwriter"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

var soakDuration = flag.Duration("soak-duration", 0, "keep three nodes under load for this long, and check that they do not grow")

const (
	soakSamples            = 120
	soakDisruptionInterval = 15 * time.Second
)

// The audit file lies outside the data directory, and its spool inside.
const soakPolicy = `
audit "file" "local" {
  path             = "../audit.log"
  max_size         = "4MiB"
  max_files        = 2
  spool_size       = "4MiB"
  proxied_requests = true
}
quota "rate-limit" "hot" {
  path     = "hot"
  group_by = "none"
  rate     = %d
}
quota "rate-limit" "once" {
  path     = "once"
  group_by = "header:X-Key"
  rate     = 1
  interval = "5s"
}
quota "rate-limit" "blocking" {
  path           = "blocking"
  group_by       = "header:X-Key"
  rate           = 1
  block_interval = "3s"
}
quota "rate-limit" "strict" {
  path        = "strict"
  group_by    = "header:X-Key"
  consistency = "strict"
  rate        = 2
  interval    = "5s"
}
quota "concurrency" "slots" {
  path           = "slots"
  group_by       = "header:X-Key"
  max_concurrent = 2
  queue_timeout  = "200ms"
}
`

// A gauge is flat if its level in the last quarter of a run is within a tenth, plus slack, of that in the second.
// The first quarter is left for caches and the log to fill.
type gauge struct {
	name  string
	read  func(*node) (int, error)
	level func(sorted []int) int
	slack int
}

func median(sorted []int) int { return sorted[len(sorted)/2] }

var soakGauges = []gauge{
	{"live heap (KiB)", (*node).liveHeap, median, 512},
	{"goroutines", func(n *node) (int, error) { return n.number("/metrics", "go_goroutines ") }, median, 5},
	{"descriptors", func(n *node) (int, error) { return n.number("/metrics", "process_open_fds ") }, median, 5},
	// The spool fills and empties, and raft.db grows in steps.
	{"data directory (KiB)", func(n *node) (int, error) { return dirSize(n.dataDir()) >> 10, nil }, slices.Max[[]int], 2 << 10},
}

func (n *node) liveHeap() (int, error) {
	size, err := n.number("/debug/pprof/heap?gc=1&debug=1", "# HeapAlloc = ")
	return size >> 10, err
}

// number returns what follows prefix on a page of the admin port.
func (n *node) number(path, prefix string) (int, error) {
	page := send(http.MethodGet, "http://"+n.adminAddress+path, "", "X-Vault-Token", rootToken)
	for line := range strings.Lines(page.body) {
		if value, found := strings.CutPrefix(line, prefix); found {
			return strconv.Atoi(strings.TrimSpace(value))
		}
	}
	return 0, fmt.Errorf("%s of %s has no %q: %.200v", path, n.id, prefix, page)
}

type soak struct {
	*load
	t      *testing.T
	route  string
	serial atomic.Int64
	// steady is never restarted, so that a leak has the whole run to show.
	steady *node

	statusesMu sync.Mutex     // guards statuses
	statuses   map[string]int // by kind of request and status

	readings map[[2]string][]int // by gauge and node
}

func TestSoak(t *testing.T) {
	if *soakDuration == 0 {
		t.Skip("make soak runs this")
	}
	s := &soak{t: t, route: startBackend(t).openRoute(), statuses: map[string]int{}, readings: map[[2]string][]int{}}
	s.load = newLoad(startCluster(t, s.policy()), nil, "")
	s.steady = s.targets[0]
	defer s.stop()
	s.startClients()

	began := time.Now()
	disruptions := 0
	for i := range soakSamples {
		time.Sleep(time.Until(began.Add(*soakDuration * time.Duration(i+1) / soakSamples)))
		s.sample()
		if time.Since(began) > time.Duration(disruptions+1)*soakDisruptionInterval {
			s.disrupt(disruptions)
			disruptions++
		}
	}
	s.stop()
	t.Logf("%d reloads of every node, each followed by a stop, a kill or a step-down", disruptions)
	s.checkAnswers()
	s.checkFlat()
}

// policy differs at each call, so that a reload has something to change.
func (s *soak) policy() string { return s.route + fmt.Sprintf(soakPolicy, 100+s.serial.Add(1)%50) }

func (s *soak) startClients() {
	client := func(path string, pause time.Duration, key func() int64) {
		s.repeat(pause, func(n *node) { s.tally(n, path, n.get("/"+path, "X-Key", fmt.Sprint(key()))) })
	}
	fresh := func() int64 { return s.serial.Add(1) }
	ofThisSecond := func() int64 { return time.Now().Unix() }
	client("hot", 20*time.Millisecond, fresh)
	client("once", 30*time.Millisecond, fresh)
	client("blocking", 200*time.Millisecond, ofThisSecond)
	client("strict", 200*time.Millisecond, fresh)
	client("slots", 100*time.Millisecond, ofThisSecond)
	s.repeat(2*time.Second, s.useShortLivedObjects)
}

// useShortLivedObjects makes a user and its quota under a new name, calls as that user, and deletes both.
func (s *soak) useShortLivedObjects(n *node) {
	name := fmt.Sprint("brief-", s.serial.Add(1))
	user := "sys/users/" + name
	quota := "sys/quotas/rate-limit/" + name
	s.tally(n, "api", n.api(http.MethodPut, user, fmt.Sprintf(`{"tokens": [%q]}`, name)))
	s.tally(n, "api", n.api(http.MethodPut, quota, fmt.Sprintf(`{"path": %q, "rate": 1, "interval": "1d"}`, name)))
	s.tally(n, "user", n.get("/"+name, bearer(name)...))
	for _, path := range []string{quota, user} {
		for s.running.Err() == nil && s.steady.api(http.MethodDelete, path, "").status/100 != 2 {
			time.Sleep(100 * time.Millisecond)
		}
	}
}

func (s *soak) tally(n *node, kind string, r reply) {
	s.statusesMu.Lock()
	defer s.statusesMu.Unlock()
	s.statuses[fmt.Sprint(kind, " ", r.status)]++
	// A strict quota and the API may refuse while there is no leader.
	if n == s.steady && kind != "api" && kind != "user" && r.status != http.StatusOK && r.status != http.StatusTooManyRequests &&
		(kind != "strict" || r.status != http.StatusServiceUnavailable) {
		s.t.Errorf("%s answered /%s with %v", n.id, kind, r)
	}
}

// disrupt reloads every node, and then stops a node, kills one or makes the
// leader step down, in rotation.
func (s *soak) disrupt(turn int) {
	policy := s.policy()
	for _, n := range s.targets {
		n.writeConfig("policy.hcl", policy)
		n.signal(syscall.SIGHUP)
	}
	switch victim := s.targets[1+turn%2]; turn % 3 {
	case 0:
		victim.stop()
		nodes{victim}.start()
	case 1:
		victim.kill()
		nodes{victim}.start()
	default:
		testutil.Eventually(s.t, "the leader steps down", func() bool { return victim.api(http.MethodPut, "sys/step-down", "").status/100 == 2 })
	}
}

func (s *soak) sample() {
	for _, g := range soakGauges {
		for _, n := range s.targets {
			value, err := g.read(n)
			testutil.Must(s.t, err)
			s.readings[[2]string{g.name, n.id}] = append(s.readings[[2]string{g.name, n.id}], value)
		}
	}
}

func (s *soak) checkAnswers() {
	for _, answer := range slices.Sorted(maps.Keys(s.statuses)) {
		s.t.Logf("%-14s %d times", answer, s.statuses[answer])
	}
	for _, answer := range []string{"hot 200", "hot 429", "once 200", "blocking 429", "strict 200", "slots 200", "user 200"} {
		if s.statuses[answer] == 0 {
			s.t.Errorf("the load never got %q", answer)
		}
	}
	wantContains(s.t, s.steady.log.String(), "reloaded the config")
}

func (s *soak) checkFlat() {
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintf(table, "\n%s was never restarted\nfigure\tnode\t1st quarter\t2nd\t3rd\t4th\n", s.steady.id)
	for _, g := range soakGauges {
		for _, n := range s.targets {
			var levels []int
			for quarter := range slices.Chunk(s.readings[[2]string{g.name, n.id}], soakSamples/4) {
				levels = append(levels, g.level(slices.Sorted(slices.Values(quarter))))
			}
			_, _ = fmt.Fprintf(table, "%s\t%s\t%d\t%d\t%d\t%d\n", g.name, n.id, levels[0], levels[1], levels[2], levels[3])
			if early, late := levels[1], levels[3]; late > early+early/10+g.slack {
				s.t.Errorf("%s of %s grew from %d to %d", g.name, n.id, early, late)
			}
		}
	}
	_ = table.Flush()
	s.t.Log(text.String())
}
