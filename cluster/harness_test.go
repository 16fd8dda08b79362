package cluster

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/limiter"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/testutil/relay"
)

const (
	testKey      = "a key that is long enough for a test cluster"
	otherKey     = "another key that is long enough for a cluster"
	startTimeout = 45 * time.Second
)

func TestMain(m *testing.M) {
	// These tests mostly wait for timeouts, so more than one for each core can run.
	_ = flag.Set("test.parallel", "5")
	os.Exit(m.Run())
}

// group is the nodes of one test, which reach each other through relays.
type group struct {
	t       *testing.T
	links   *relay.Network
	members []*member
}

// member is one node of a test. Its Node is nil while it is down, and new after
// each start.
type member struct {
	*Node
	t       *testing.T
	links   *relay.Network
	config  Config
	limiter *limiter.Limiter
	log     logBuffer
}

type logBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

// newGroup configures size nodes to bootstrap a cluster, and starts none.
func newGroup(t *testing.T, size int) *group {
	g := &group{t: t, links: relay.New(t)}
	for range size {
		g.add()
	}
	for _, m := range g.members {
		m.config.Peers = g.addresses()
		m.config.BootstrapExpect = size
	}
	return g
}

// startGroup returns a running cluster that has reached its feature level.
func startGroup(t *testing.T, size int) *group {
	g := newGroup(t, size)
	g.start()
	g.awaitLevel(feature.Current)
	return g
}

// newStandalone configures a node with no cluster block.
func newStandalone(t *testing.T) *member {
	m := newGroup(t, 1).members[0]
	m.config = Config{NodeID: m.config.NodeID, DataDir: m.config.DataDir}
	return m
}

// add configures a node to join the others.
func (g *group) add() *member {
	id := fmt.Sprintf("n%d", len(g.members)+1)
	m := &member{t: g.t, links: g.links, config: Config{
		NodeID:     id,
		DataDir:    filepath.Join(g.t.TempDir(), "data"),
		Advertise:  g.links.Listen(id),
		Key:        testKey,
		Peers:      g.addresses(),
		APIAddress: "http://" + id + ".test",
	}}
	g.members = append(g.members, m)
	g.t.Cleanup(func() {
		m.crash()
		if g.t.Failed() {
			g.t.Logf("log of %s:\n%s", id, &m.log)
		}
	})
	return m
}

func (g *group) addresses() (addresses []string) {
	for _, m := range g.members {
		addresses = append(addresses, m.config.Advertise)
	}
	return addresses
}

// start starts the nodes that are down, and waits for all.
func (g *group) start() {
	g.t.Helper()
	for _, m := range g.members {
		if m.Node == nil {
			m.start()
		}
	}
	for _, m := range g.members {
		m.awaitReady()
	}
}

func (g *group) crash() {
	for _, m := range g.members {
		m.crash()
	}
}

func (g *group) without(m *member) *group {
	return &group{t: g.t, links: g.links, members: slices.DeleteFunc(slices.Clone(g.members), func(o *member) bool { return o == m })}
}

// leader waits until the group's running nodes follow one of themselves.
func (g *group) leader() (leader *member) {
	g.t.Helper()
	testutil.Eventually(g.t, "the nodes agree on a leader", func() bool {
		named := map[string]bool{}
		leader = nil
		for _, m := range g.members {
			if m.Node != nil {
				named[m.Status().LeaderID] = true
				if _, err := m.ownLeadership(); err == nil {
					leader = m
				}
			}
		}
		return leader != nil && len(named) == 1
	})
	return leader
}

func (g *group) follower() *member { return g.without(g.leader()).members[0] }

func (m *member) id() string { return m.config.NodeID }

func (m *member) open() (err error) {
	config := m.config
	config.Logger = hclog.New(&hclog.LoggerOptions{Output: &m.log})
	m.limiter = limiter.New(limiter.Config{NodeID: m.id(), Logger: config.Logger, Multiplier: config.multiplier()})
	config.Limiter = m.limiter
	// Another process may take a free port before the node does.
	for err = syscall.EADDRINUSE; errors.Is(err, syscall.EADDRINUSE); {
		if config.Advertise != "" {
			config.Address = freeAddress(m.t)
		}
		m.Node, err = Open(config)
	}
	if err != nil {
		m.limiter.Close()
		return err
	}
	m.links.Route(m.id(), config.Address)
	return nil
}

func freeAddress(t *testing.T) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.Must(t, err)
	testutil.Must(t, listener.Close())
	return listener.Addr().String()
}

func (m *member) start() *member {
	m.t.Helper()
	testutil.Must(m.t, m.open())
	return m
}

func (m *member) awaitReady() *member {
	m.t.Helper()
	select {
	case <-m.Ready():
	case err := <-m.Failed():
		m.t.Fatalf("%s failed: %v", m.id(), err)
	case <-time.After(startTimeout):
		m.t.Fatalf("%s is not ready: %+v", m.id(), m.Status())
	}
	return m
}

func (m *member) awaitFailure() error {
	m.t.Helper()
	select {
	case err := <-m.Failed():
		return err
	case <-time.After(startTimeout):
		m.t.Fatalf("%s has not failed: %+v", m.id(), m.Status())
		return nil
	}
}

func (m *member) awaitLog(text string) {
	m.t.Helper()
	testutil.Eventually(m.t, m.id()+" logs "+text, func() bool { return strings.Contains(m.log.String(), text) })
}

func (m *member) stop() {
	m.t.Helper()
	if err := m.Close(context.Background()); err != nil {
		m.t.Errorf("close %s: %v", m.id(), err)
	}
	m.links.Route(m.id(), "")
	m.limiter.Close()
	m.Node = nil
}

// crash stops a node without draining the limiter or transferring leadership.
func (m *member) crash() {
	if m.Node != nil {
		m.fail(errors.New("crashed by the test"))
		m.stop()
	}
}

func (m *member) wipe() {
	m.crash()
	testutil.Must(m.t, os.RemoveAll(m.config.DataDir))
}

// apply writes changes, retrying through any election that a busy machine causes.
func (m *member) apply(changes ...policy.Change) {
	m.t.Helper()
	var result policy.Result
	retryThroughElections(m.t, func() (err error) {
		result, err = m.Write(m.t.Context(), policy.Command{Changes: changes})
		return err
	})
	if result.Err != nil {
		m.t.Fatal(result.Err)
	}
}

func (m *member) put(names ...string) {
	m.t.Helper()
	for _, name := range names {
		m.apply(putUser(name))
	}
}

func putUser(name string) policy.Change { return policy.Put(&policy.User{Name: name}) }

// wantUsers checks the policy that the node enforces at this instant.
func (m *member) wantUsers(want ...string) {
	m.t.Helper()
	if got := m.View().State.Names(policy.KindUser); !slices.Equal(got, want) {
		m.t.Fatalf("%s has users %v, want %v", m.id(), got, want)
	}
}

// wantRead checks the policy that a read through the node returns.
func (m *member) wantRead(want ...string) {
	m.t.Helper()
	retryThroughElections(m.t, func() error {
		_, err := m.Read(m.t.Context())
		return err
	})
	m.wantUsers(want...)
}

// wantMembers takes each member's id, followed by "?" if it has no vote.
func (m *member) wantMembers(want string) {
	m.t.Helper()
	peers, err := m.Peers(m.t.Context())
	testutil.Must(m.t, err)
	var got []string
	for _, p := range peers {
		got = append(got, p.ID+map[bool]string{false: "?"}[p.Voter])
	}
	slices.Sort(got)
	if strings.Join(got, " ") != want {
		m.t.Fatalf("%s lists members %v, want %s", m.id(), got, want)
	}
}

// retryThroughElections repeats call while it fails for lack of a leader, and
// then requires it to have succeeded.
func retryThroughElections(t *testing.T, call func() error) {
	t.Helper()
	var err error
	testutil.Eventually(t, "a call finds a leader", func() bool {
		err = call()
		return !errors.Is(err, ErrNoQuorum) && !errors.Is(err, ErrUnknownOutcome)
	})
	testutil.Must(t, err)
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got error %v, want one with %q", err, text)
	}
}
