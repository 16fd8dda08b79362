package limiter_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/authd-proxy/authd/internal/limiter"
	"github.com/authd-proxy/authd/quota"
)

// cluster is real limiters, joined by pipes and by a log in memory that stands in for Raft.
type cluster struct {
	tb    testing.TB
	nodes []*limiter.Limiter
	// commitTime is how long the log takes over a checkpoint.
	commitTime time.Duration

	mu      sync.Mutex
	leader  int
	term    uint64
	index   uint64
	commits int
	cut     map[int]bool
	conns   map[net.Conn][2]int
}

var errUnreachable = errors.New("the node is unreachable")

func name(node int) string { return fmt.Sprint("n", node) }

// onThreeNodes runs test on three nodes, of which node 0 leads, under a clock that moves only when all wait.
func onThreeNodes(t *testing.T, test func(t *testing.T, c *cluster), quotas ...*quota.Definition) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		c := newCluster(t, 3, 0, quotas...)
		time.Sleep(time.Second)
		test(t, c)
	})
}

func newCluster(tb testing.TB, size, maxKeys int, quotas ...*quota.Definition) *cluster {
	c := &cluster{tb: tb, cut: map[int]bool{}, conns: map[net.Conn][2]int{}}
	var members []string
	for i := range size {
		members = append(members, name(i))
		c.nodes = append(c.nodes, limiter.New(limiter.Config{NodeID: name(i), MaxKeys: maxKeys}))
	}
	for i, node := range c.nodes {
		node.SetMembers(members)
		node.Start(port{c, i})
		tb.Cleanup(node.Close)
	}
	c.write(quotas...)
	c.elect(0)
	return c
}

func (c *cluster) write(quotas ...*quota.Definition) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.index++
	set := quota.NewSet(quotas, quota.Exemptions{})
	for _, node := range c.nodes {
		node.SetQuotas(set, c.index)
	}
}

func (c *cluster) elect(leader int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.leader = leader
	c.term++
	c.nodes[leader].Lead(c.term)
	for i, node := range c.nodes {
		if !c.cut[i] {
			node.SetLeader(name(leader), c.term)
		}
	}
}

func (c *cluster) isolate(node int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.cut[node] = true
	for conn, ends := range c.conns {
		if slices.Contains(ends[:], node) {
			_ = conn.Close()
		}
	}
}

func (c *cluster) heal(node int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.cut, node)
	c.nodes[node].SetLeader(name(c.leader), c.term)
}

// port is the limiter.Cluster of one node.
type port struct {
	*cluster
	self int
}

func (p port) DialLedger(_ context.Context, id string) (net.Conn, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for i, node := range p.nodes {
		if name(i) == id && !p.cut[i] && !p.cut[p.self] {
			near, far := net.Pipe()
			p.conns[near] = [2]int{p.self, i}
			go node.Serve(name(p.self), far)
			return near, nil
		}
	}
	return nil, errUnreachable
}

func (p port) CommitCheckpoint(_ context.Context, term uint64, checkpoint []byte) error {
	p.mu.Lock()
	delay := p.commitTime
	p.mu.Unlock()
	time.Sleep(delay)
	p.mu.Lock()
	defer p.mu.Unlock()
	if term != p.term || p.cut[p.self] {
		return errUnreachable
	}
	p.commits++
	for i, node := range p.nodes {
		if p.cut[i] {
			continue
		}
		if err := node.ApplyCheckpoint(checkpoint); err != nil {
			p.tb.Errorf("node %d refused a checkpoint: %v", i, err)
		}
	}
	return nil
}

func (p port) ConfirmLeadership(_ context.Context, term uint64) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if term != p.term || p.cut[p.self] {
		return errUnreachable
	}
	return nil
}

var lastID atomic.Uint64

// rate returns a quota of n for each interval.
func rate(n int64, interval time.Duration, options ...func(*quota.Definition)) *quota.Definition {
	allowance := quota.Allowance{Rate: float64(n), Burst: n}
	d := &quota.Definition{ID: lastID.Add(1), Revision: 1, Stack: true, Primary: allowance, Secondary: allowance, Interval: interval, IPv6Prefix: 64}
	for _, option := range options {
		option(d)
	}
	return d
}

// slow returns a quota that refills too slowly to matter.
func slow(n int64, options ...func(*quota.Definition)) *quota.Definition {
	return rate(n, 365*24*time.Hour, options...)
}

func slots(n int, options ...func(*quota.Definition)) *quota.Definition {
	return rate(0, 0, append(options, func(d *quota.Definition) {
		d.Measure = quota.Slots
		d.Max = n
	})...)
}

func strict(d *quota.Definition)  { d.Consistency = quota.Strict }
func perNode(d *quota.Definition) { d.Consistency = quota.Node }
func shadow(d *quota.Definition)  { d.Shadow = true }

func blocking(interval time.Duration) func(*quota.Definition) {
	return func(d *quota.Definition) { d.BlockInterval = interval }
}

func queue(timeout time.Duration, length int) func(*quota.Definition) {
	return func(d *quota.Definition) {
		d.QueueTimeout = timeout
		d.MaxQueue = length
	}
}

// rewritten returns the next revision of d, which is like next.
func rewritten(d, next *quota.Definition) *quota.Definition {
	next.ID = d.ID
	next.Revision = d.Revision + 1
	return next
}

// client returns the key of the nth address.
func client(n int) quota.Key {
	keys := (&quota.Definition{}).ParseKey(netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)}).String())
	return keys[len(keys)-1]
}

func charges(key quota.Key, cost int64, quotas ...*quota.Definition) (all []quota.Charge) {
	for _, d := range quotas {
		all = append(all, quota.Charge{Quota: d, Key: key, Cost: cost})
	}
	return all
}

func (c *cluster) admit(node int, owed []quota.Charge) quota.Decision {
	return c.nodes[node%len(c.nodes)].Admit(context.Background(), owed)
}

// expect sends one request of client 0 to node, checks its outcome, and returns its charges.
func (c *cluster) expect(want quota.Outcome, node int, quotas ...*quota.Definition) []quota.Charge {
	c.tb.Helper()
	owed := charges(client(0), 1, quotas...)
	if got := c.admit(node, owed); got.Outcome != want {
		c.tb.Fatalf("node %d decided %+v, want outcome %d", node%len(c.nodes), got, want)
	}
	return owed
}

// send sends n requests of client 0 at once, in turn to each of nodes, and waits for their decisions.
func (c *cluster) send(n int, nodes []int, quotas ...*quota.Definition) tally {
	var admitted atomic.Int64
	var all sync.WaitGroup
	for i := range n {
		all.Go(func() {
			if c.admit(nodes[i%len(nodes)], charges(client(0), 1, quotas...)).Outcome == quota.Admitted {
				admitted.Add(1)
			}
		})
	}
	all.Wait()
	return tally{tb: c.tb, sent: n, admitted: int(admitted.Load())}
}

// tally is the outcome of send.
type tally struct {
	tb             testing.TB
	sent, admitted int
}

func (t tally) admits(want int) {
	t.tb.Helper()
	if t.admitted != want {
		t.tb.Fatalf("%d of %d requests were admitted, want %d", t.admitted, t.sent, want)
	}
}

func to(nodes ...int) []int { return nodes }

var everywhere = to(0, 1, 2)
