//go:build external

package e2e

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

const (
	backendWork    = 60 * time.Millisecond
	overloadPolicy = `
user "gold" {
  roles  = ["gold"]
  tokens = ["gold"]
}
user "bulk" { tokens = ["bulk"] }
route "all" { url = %q }
quota "concurrency" "backend" {
  max_concurrent = 32
  queue_timeout  = "1s"
  priorities     = ["gold"]
  adaptive { min_concurrent = 2 }
}
`
)

// workerPool is a backend whose requests queue for a number of workers.
type workerPool struct {
	mu sync.Mutex // guards the fields below
	// freeAt is when each worker has done all that it has taken on.
	freeAt []time.Time
	// starts has the time at which each request's work begins.
	starts []time.Time
}

func (p *workerPool) resize(workers int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.freeAt = append(p.freeAt, make([]time.Time, workers)...)[:workers]
}

func (p *workerPool) ServeHTTP(http.ResponseWriter, *http.Request) {
	p.mu.Lock()
	slices.SortFunc(p.freeAt, time.Time.Compare)
	start := time.Now()
	if p.freeAt[0].After(start) {
		start = p.freeAt[0]
	}
	p.freeAt[0] = start.Add(backendWork)
	p.starts = append(p.starts, start)
	p.mu.Unlock()
	time.Sleep(time.Until(start.Add(backendWork)))
}

func (p *workerPool) busyShare(from, to time.Time, workers int) float64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	var used time.Duration
	for _, start := range p.starts {
		if start.After(from) && start.Before(to) {
			used += backendWork
		}
	}
	return used.Seconds() / to.Sub(from).Seconds() / float64(workers)
}

// overloadClients sends 30 requests a second as gold and 200 as bulk, at random times, whatever the answers.
type overloadClients struct {
	serving atomic.Pointer[nodes]
	sending sync.WaitGroup
	mu      sync.Mutex // guards sent
	sent    []sentRequest
}

type sentRequest struct {
	user   string
	at     time.Time
	took   time.Duration
	passed bool
}

func (c *overloadClients) run(stop *atomic.Bool) {
	const gold, bulk = 30.0, 200.0
	client := &http.Client{Timeout: 10 * time.Second, Transport: &http.Transport{MaxIdleConnsPerHost: 256}}
	random := rand.New(rand.NewPCG(1, 2))
	for i, due := 0, time.Now(); !stop.Load(); i++ {
		due = due.Add(time.Duration(random.ExpFloat64() / (gold + bulk) * float64(time.Second)))
		time.Sleep(time.Until(due))
		r := sentRequest{user: "bulk", at: time.Now()}
		if random.Float64() < gold/(gold+bulk) {
			r.user = "gold"
		}
		url := "http://" + c.serving.Load().at(i).proxyAddress
		c.sending.Go(func() {
			r.passed = sendWith(client, http.MethodGet, url, "", bearer(r.user)...).status == http.StatusOK
			r.took = time.Since(r.at)
			c.mu.Lock()
			defer c.mu.Unlock()
			c.sent = append(c.sent, r)
		})
	}
}

// outcome returns the part that passed, and its median latency, of what some users sent in a span.
func (c *overloadClients) outcome(from, to time.Time, users ...string) (passed float64, median time.Duration) {
	var all int
	var latencies []time.Duration
	for _, r := range c.sent {
		if r.at.After(from) && r.at.Before(to) && slices.Contains(users, r.user) {
			all++
			if r.passed {
				latencies = append(latencies, r.took)
			}
		}
	}
	if len(latencies) == 0 {
		return 0, 0
	}
	slices.Sort(latencies)
	return float64(len(latencies)) / float64(all), latencies[len(latencies)/2].Round(time.Millisecond)
}

// settledAfter returns the whole seconds into a phase after which each further second meets a condition.
func settledAfter(from, to time.Time, good func(from, to time.Time) bool) int {
	seconds := int(to.Sub(from) / time.Second)
	for seconds > 0 && good(from.Add(time.Duration(seconds-1)*time.Second), from.Add(time.Duration(seconds)*time.Second)) {
		seconds--
	}
	return seconds
}

// overloadPhase is a span in which the backend and the cluster stay the same.
type overloadPhase struct {
	name     string
	workers  int
	lasts    time.Duration
	kills    bool
	from, to time.Time
	limit    int
}

// BenchmarkOverload takes a backend through an incident, behind an adaptive limit with priorities on three nodes.
func BenchmarkOverload(b *testing.B) {
	for b.Loop() {
		runOverload(b, []overloadPhase{
			{name: "healthy", workers: 16, lasts: 15 * time.Second},
			{name: "4 workers", workers: 4, lasts: 30 * time.Second},
			{name: "the leader is killed", workers: 4, lasts: 15 * time.Second, kills: true},
			{name: "recovered", workers: 16, lasts: 25 * time.Second},
		})
	}
}

func runOverload(b *testing.B, phases []overloadPhase) {
	pool := &workerPool{}
	pool.resize(phases[0].workers)
	server := httptest.NewServer(pool)
	defer server.Close()
	serving := startCluster(b, fmt.Sprintf(overloadPolicy, server.URL))
	var clients overloadClients
	var stop atomic.Bool
	clients.serving.Store(new(serving))
	clients.sending.Go(func() { clients.run(&stop) })
	for i := range phases {
		p := &phases[i]
		if p.kills {
			leader := serving.leader()
			serving = serving.otherThan(leader)
			clients.serving.Store(new(serving))
			leader.kill()
		}
		pool.resize(p.workers)
		p.from = time.Now()
		time.Sleep(p.lasts)
		p.to = time.Now()
		p.limit = serving[0].slotUsage("backend").Limit
	}
	stop.Store(true)
	clients.sending.Wait()
	for _, p := range phases {
		p.report(b, &clients, pool)
	}
}

func (p *overloadPhase) report(b *testing.B, clients *overloadClients, pool *workerPool) {
	overloaded := p.workers < 16
	settled := settledAfter(p.from, p.to.Add(-time.Second), func(from, to time.Time) bool {
		gold, median := clients.outcome(from, to, "gold")
		all, _ := clients.outcome(from, to, "gold", "bulk")
		return gold >= 0.95 && median < 4*backendWork && (overloaded || all > 0.99)
	})
	// The requests of the last second may have been decided in the next phase.
	from := p.from.Add(time.Duration(settled) * time.Second)
	to := p.to.Add(-time.Second)
	gold, median := clients.outcome(from, to, "gold")
	all, _ := clients.outcome(from, to, "gold", "bulk")
	goldThroughout, _ := clients.outcome(p.from, to, "gold")
	b.Logf("%s: settled after %d s; then %.1f%% of gold passed at a median of %v, %.1f%% of all was shed, the backend was %.0f%% busy; "+
		"the limit ended at %d; %.1f%% of gold passed in the whole phase",
		p.name, settled, 100*gold, median, 100*(1-all), 100*pool.busyShare(from, to, p.workers), p.limit, 100*goldThroughout)
}
