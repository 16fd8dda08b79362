package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/testutil"
)

const (
	meterBurst = 30000
	capBurst   = 60
	hotRate    = 15 // requests a second, and also the burst
	slotCount  = 2
	slotTime   = 160 * time.Millisecond
)

// A stream is one kind of request in the load, with a quota of its own.
type stream struct {
	// name is both the quota's name and its path.
	name string
	// kind and fields are the quota's type and its HCL.
	kind   string
	fields string
	strict bool
	// pause is each client's wait between requests.
	pause time.Duration
}

var (
	// A meter never runs out, so its balance shows what the cluster has forgotten.
	meterCluster = stream{"meter-cluster", "rate-limit", slowRefill(meterBurst), false, 100 * time.Millisecond}
	meterStrict  = stream{"meter-strict", "rate-limit", slowRefill(meterBurst), true, 100 * time.Millisecond}
	// A cap is half spent before the fault, and flooded from then on.
	capCluster = stream{"cap-cluster", "rate-limit", slowRefill(capBurst), false, 100 * time.Millisecond}
	capStrict  = stream{"cap-strict", "rate-limit", slowRefill(capBurst), true, 100 * time.Millisecond}
	// Three clients ask for more than the rate of hot, and stay 10% under that of polite.
	hot    = stream{"hot", "rate-limit", fmt.Sprint("rate = ", hotRate), false, 80 * time.Millisecond}
	polite = stream{"polite", "rate-limit", "rate = 12", false, 280 * time.Millisecond}
	// These two refuse from before the fault on.
	blocked      = stream{"blocked", "rate-limit", "rate = 1\nblock_interval = \"1h\"", false, 300 * time.Millisecond}
	monthly      = stream{"monthly", "rate-limit", "rate = 1\nperiod = \"month\"", true, 300 * time.Millisecond}
	slotsCluster = stream{"slots-cluster", "concurrency", fmt.Sprint("max_concurrent = ", slotCount), false, 80 * time.Millisecond}
	slotsStrict  = stream{"slots-strict", "concurrency", fmt.Sprint("max_concurrent = ", slotCount), true, 80 * time.Millisecond}
)

// slowRefill returns the fields of a bucket that gains no token during a test.
func slowRefill(burst int) string {
	return fmt.Sprintf("rate = 1\ninterval = \"1d\"\nburst = %d", burst)
}

type span struct{ from, to time.Time }

func (s span) length() time.Duration    { return s.to.Sub(s.from) }
func (s span) overlaps(other span) bool { return !s.from.After(other.to) && !other.from.After(s.to) }

// recordingBackend records when it began and finished serving each request.
type recordingBackend struct {
	url    string
	lastID atomic.Int64
	spans  sync.Map // from a request's id to its span
}

func startRecordingBackend(t *testing.T) *recordingBackend {
	b := &recordingBackend{}
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		id := r.Header.Get("X-Sample")
		arrived := time.Now()
		b.spans.Store(id, span{arrived, arrived})
		if strings.HasPrefix(r.URL.Path, "/slots") {
			time.Sleep(slotTime)
			b.spans.Store(id, span{arrived, time.Now()})
		}
	}))
	t.Cleanup(server.Close)
	b.url = server.URL
	return b
}

func (b *recordingBackend) policy() string {
	text := (&backend{url: b.url}).openRoute()
	for _, s := range []stream{meterCluster, meterStrict, capCluster, capStrict, hot, polite, blocked, monthly, slotsCluster, slotsStrict} {
		text += fmt.Sprintf("quota %q %q {\npath = %[2]q\ngroup_by = \"header:X-Round\"\nconsistency = %q\n%s\n}\n",
			s.kind, s.name, map[bool]string{false: "cluster", true: "strict"}[s.strict], s.fields)
	}
	return text
}

// sample is one request, as its client and the backend saw it.
type sample struct {
	reply
	id         string
	node       *node
	stream     stream
	sent, done time.Time
	atBackend  span // zero unless it reached the backend
}

// decisionSpan is the span within which the decision to admit the request was
// made.
func (s sample) decisionSpan() span { return span{s.sent, s.atBackend.from} }

type samples []sample

func (all samples) where(keep func(sample) bool) (kept samples) {
	for _, s := range all {
		if keep(s) {
			kept = append(kept, s)
		}
	}
	return kept
}

// admitted returns the requests that reached the backend, in order of arrival.
func (all samples) admitted() samples {
	reached := all.where(func(s sample) bool { return !s.atBackend.from.IsZero() })
	slices.SortFunc(reached, func(a, b sample) int { return a.atBackend.from.Compare(b.atBackend.from) })
	return reached
}

// load is the clients of one round. Each keeps to one node, and has one request in flight.
type load struct {
	targets nodes
	backend *recordingBackend
	// key is the round's bucket key, and the name of the user that its admin
	// calls write.
	key string
	// blockedAt is when the streams "blocked" and "monthly" had been refused. Nothing
	// that they send later may be admitted.
	blockedAt time.Time

	running   context.Context
	cancel    context.CancelFunc
	clients   sync.WaitGroup
	floodOnce sync.Once
	// starters each start one kind of client on a node.
	starters []func(*node)
	// inService has a lock for each node. A client holds it for reading during a request.
	inService map[*node]*sync.RWMutex

	mu       sync.Mutex // guards the fields below
	samples  samples
	history  []porcupine.Operation
	services []service
	// writesCount says that an acknowledged write counts as a service.
	writesCount bool
}

func newLoad(to nodes, backend *recordingBackend, key string) *load {
	l := &load{backend: backend, key: key, inService: map[*node]*sync.RWMutex{}}
	for _, n := range to {
		l.addTarget(n)
	}
	l.running, l.cancel = context.WithCancel(context.Background())
	return l
}

// repeat starts a client on each node, and on each that is added later.
func (l *load) repeat(pause time.Duration, act func(*node)) {
	start := func(n *node) {
		inService := l.inService[n]
		l.clients.Go(func() {
			for ctxtime.Sleep(l.running, pause) {
				inService.RLock()
				act(n)
				inService.RUnlock()
			}
		})
	}
	l.starters = append(l.starters, start)
	for _, n := range l.targets {
		start(n)
	}
}

func (l *load) addTarget(n *node) {
	l.targets = append(l.targets, n)
	l.inService[n] = new(sync.RWMutex)
	for _, start := range l.starters {
		start(n)
	}
}

// outOfService sends n no request while work runs, as a load balancer would.
func (l *load) outOfService(n *node, work func()) {
	l.inService[n].Lock()
	defer l.inService[n].Unlock()
	work()
}

func (l *load) start(streams ...stream) {
	for _, s := range streams {
		l.repeat(s.pause, func(n *node) { l.send(n, s) })
	}
}

// floodCaps starts the clients of the two caps, if they are not running yet.
func (l *load) floodCaps() { l.floodOnce.Do(func() { l.start(capCluster, capStrict) }) }

func (l *load) stop() {
	l.cancel()
	l.clients.Wait()
}

func (l *load) send(n *node, to stream) sample {
	s := sample{id: fmt.Sprint(l.backend.lastID.Add(1)), node: n, stream: to, sent: time.Now()}
	s.reply = n.get("/"+to.name, "X-Round", l.key, "X-Sample", s.id)
	s.done = time.Now()
	if s.status == http.StatusOK && to == meterStrict {
		l.noteService(n, s.sent, false)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.samples = append(l.samples, s)
	return s
}

// samplesOf returns the answered requests of some streams, or of all.
func (l *load) samplesOf(streams ...stream) samples {
	l.mu.Lock()
	defer l.mu.Unlock()
	found := l.samples.where(func(s sample) bool { return len(streams) == 0 || slices.Contains(streams, s.stream) })
	for i, s := range found {
		if visit, reached := l.backend.spans.Load(s.id); reached {
			found[i].atBackend = visit.(span)
		}
	}
	return found
}

// service is a call that only a node with a leader can have answered as it did.
type service struct {
	node *node
	span
}

// noteService records a strict request that was admitted, or a write that was acknowledged.
func (l *load) noteService(n *node, sent time.Time, write bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !write || l.writesCount {
		l.services = append(l.services, service{n, span{sent, time.Now()}})
	}
}

// countWritesAsService is for slow disks, with which a strict request may time out although there is a leader.
func (l *load) countWritesAsService(count bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.writesCount = count
}

// servicesSince returns the services that ended after start, in that order.
func (l *load) servicesSince(start time.Time) []service {
	l.mu.Lock()
	defer l.mu.Unlock()
	first, _ := slices.BinarySearchFunc(l.services, start, func(s service, at time.Time) int { return s.to.Compare(at) })
	return slices.Clone(l.services[first:])
}

// awaitService waits until each node has served count more calls that need a leader.
func (l *load) awaitService(through nodes, count int) {
	since := time.Now()
	for _, n := range through {
		testutil.Eventually(n.t, l.key+": "+n.id+" serves", func() bool {
			return len(slices.DeleteFunc(l.servicesSince(since), func(s service) bool { return s.node != n || s.from.Before(since) })) >= count
		})
	}
}

// charged returns how many requests the ledger has charged to a meter.
func (l *load) charged(through *node, meter stream) int {
	var usage struct {
		Data struct{ Keys []struct{ Remaining int } }
	}
	testutil.Eventually(through.t, "the ledger reports", func() bool {
		answer := through.api(http.MethodGet, "sys/quotas/rate-limit/"+meter.name+"/usage?key="+l.key, "")
		return json.Unmarshal([]byte(answer.body), &usage) == nil && len(usage.Data.Keys) == 1
	})
	return meterBurst - usage.Data.Keys[0].Remaining
}
