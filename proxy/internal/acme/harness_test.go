package acme

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/letsencrypt/pebble/v2/ca"
	"github.com/letsencrypt/pebble/v2/db"
	"github.com/letsencrypt/pebble/v2/va"
	"github.com/letsencrypt/pebble/v2/wfe"
	"github.com/miekg/dns"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/wallclock"
	"github.com/authd-proxy/authd/proxy/internal/certs"
)

const host = "api.example.test"

// cluster applies its nodes' writes to one real policy state, and gives each result to every node.
type cluster struct {
	*testing.T
	// config names a Pebble, Let's Encrypt's test CA, and roots trusts what that issues.
	config *settings.ACME
	roots  *x509.CertPool
	// port is where Pebble validates every challenge.
	port net.Listener
	// accounts is Pebble's database.
	accounts *db.MemoryStore

	// mu guards the fields below.
	mu    sync.Mutex
	state *policy.State
	nodes []*Manager
	// afterWrite, if set, sees each new state.
	afterWrite func(*policy.State)
	// refuseWrite, if set, makes the writes fail for which it returns true.
	refuseWrite func(policy.Command) bool
	// intercept, if set, may answer a call in Pebble's place. calls counts the calls by path.
	intercept func(w http.ResponseWriter, path, payload string) (answered bool)
	calls     map[string]int
}

func TestMain(m *testing.M) {
	// Pebble reads these only from the environment.
	for name, value := range map[string]string{"PEBBLE_VA_NOSLEEP": "1", "PEBBLE_WFE_NONCEREJECT": "0", "PEBBLE_AUTHZREUSE": "0"} {
		if err := os.Setenv(name, value); err != nil {
			log.Fatal(err)
		}
	}
	m.Run()
}

func newCluster(t *testing.T) *cluster { return newClusterWith(t, false) }

func newClusterWith(t *testing.T, requireBinding bool) *cluster {
	c := &cluster{T: t, state: policy.NewState(), port: listen(t), roots: x509.NewCertPool(), calls: map[string]int{}}
	logger := log.New(io.Discard, "", 0)
	store := db.NewMemoryStore()
	c.accounts = store
	port := c.port.Addr().(*net.TCPAddr).Port
	authority := ca.New(logger, store, "", "ecdsa", 0, 1, map[string]ca.Profile{"default": {ValidityPeriod: 24 * 3600}})
	c.roots.AddCert(authority.GetRootCert(0).Cert)
	front := wfe.New(logger, store, va.New(logger, port, port, false, startLoopbackDNS(t), store), authority, nil, false, requireBinding, 1, 1)
	server := httptest.NewUnstartedServer(c.inFrontOf(front.Handler()))
	server.Config.ErrorLog = logger
	server.StartTLS()
	t.Cleanup(server.Close)

	caFile := filepath.Join(t.TempDir(), "pebble.pem")
	testutil.Must(t, os.WriteFile(caFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600))
	c.config = &settings.ACME{Hosts: []string{host}, DirectoryURL: server.URL + wfe.DirectoryPath, CAFile: schema.Path(caFile)}
	return c
}

func (c *cluster) inFrontOf(pebble http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(body))
		// A call that is not signed has no payload.
		var signed struct{ Payload string }
		_ = json.Unmarshal(body, &signed)
		payload, _ := base64.RawURLEncoding.DecodeString(signed.Payload)
		c.mu.Lock()
		c.calls[r.URL.Path]++
		intercept := c.intercept
		c.mu.Unlock()
		if intercept == nil || !intercept(w, r.URL.Path, string(payload)) {
			pebble.ServeHTTP(w, r)
		}
	})
}

func listen(t *testing.T) net.Listener {
	socket, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.Must(t, err)
	t.Cleanup(func() { _ = socket.Close() })
	return socket
}

// startLoopbackDNS resolves every name to 127.0.0.1, and returns its own address.
func startLoopbackDNS(t *testing.T) string {
	socket := listen(t)
	go func() {
		_ = dns.ActivateAndServe(socket, nil, dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
			answer := new(dns.Msg).SetReply(query)
			if q := query.Question[0]; q.Qtype == dns.TypeA {
				answer.Answer = []dns.RR{&dns.A{Hdr: dns.RR_Header{Name: q.Name, Rrtype: dns.TypeA, Class: dns.ClassINET}, A: net.IPv4(127, 0, 0, 1)}}
			}
			_ = w.WriteMsg(answer)
		}))
	}()
	return socket.Addr().String()
}

func (c *cluster) write(_ context.Context, command policy.Command) (result policy.Result, _ error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.refuseWrite != nil && c.refuseWrite(command) {
		return result, errors.New("there is no leader")
	}
	c.state, result = c.state.Apply(command)
	for _, node := range c.nodes {
		node.Update(c.state)
	}
	if c.afterWrite != nil {
		c.afterWrite(c.state)
	}
	return result, nil
}

func (c *cluster) addNode() *Manager {
	node := New(c.write, func() bool { return true }, hclog.NewNullLogger())
	c.Cleanup(node.Close)
	c.mu.Lock()
	defer c.mu.Unlock()
	node.Update(c.state)
	c.nodes = append(c.nodes, node)
	return node
}

// answerChallenges serves the validated port with node's challenges, as a listener does.
func (c *cluster) answerChallenges(node *Manager) {
	store, err := certs.New(&settings.ListenerTLS{ACME: c.config}, nil, node)
	testutil.Must(c, err)
	go func() {
		for {
			conn, err := c.port.Accept()
			if err != nil {
				return
			}
			go func() {
				_, _ = io.Copy(io.Discard, tls.Server(conn, store.Config()))
				_ = conn.Close()
			}()
		}
	}()
}

// item returns a copy of the host's item, which is zero if the cluster has none.
func (c *cluster) item() policy.ACMEItem { return c.itemOf(host) }

func (c *cluster) itemOf(host string) policy.ACMEItem {
	c.mu.Lock()
	defer c.mu.Unlock()
	if item := policy.Get[*policy.ACMEItem](c.state, itemName(c.config, host)); item != nil {
		return *item
	}
	return policy.ACMEItem{}
}

func (c *cluster) put(item policy.ACMEItem) {
	c.Helper()
	item.Name = itemName(c.config, host)
	if result, _ := c.write(c.Context(), policy.Command{Changes: []policy.Change{policy.Put(&item)}}); result.Err != nil {
		c.Fatal(result.Err)
	}
}

func (c *cluster) version() uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.state.Version()
}

// turn gives node one tick with config, and waits for the orders that it starts.
func turn(ctx context.Context, node *Manager, config *settings.ACME) {
	node.wanted = []*settings.ACME{config}
	node.tick(ctx)
	node.work.Wait()
}

// wantNoOrder gives node one turn at the host, and fails if it writes anything.
func (c *cluster) wantNoOrder(node *Manager, when string) {
	c.Helper()
	before := c.version()
	turn(c.Context(), node, c.config)
	if c.version() != before {
		c.Errorf("a node ordered %s", when)
	}
}

// wantIssued returns node's certificate, which must be Pebble's and valid for the host.
func (c *cluster) wantIssued(node *Manager) *x509.Certificate {
	c.Helper()
	pair := node.Certificate(c.config, host)
	if pair == nil {
		c.Fatal("the node has no certificate")
	}
	options := x509.VerifyOptions{DNSName: host, Roots: c.roots, Intermediates: x509.NewCertPool()}
	for _, der := range pair.Certificate[1:] {
		intermediate, err := x509.ParseCertificate(der)
		testutil.Must(c, err)
		options.Intermediates.AddCert(intermediate)
	}
	_, err := pair.Leaf.Verify(options)
	testutil.Must(c, err)
	return pair.Leaf
}

// wantNextOrder checks that NextOrder was set to delay after some time between began and now.
func (c *cluster) wantNextOrder(began time.Time, delay time.Duration) {
	c.Helper()
	c.wantWait(c.item(), began, delay)
}

// wantWait takes began from wallclock, as the nodes do, since the host's clock may be adjusted meanwhile.
func (c *cluster) wantWait(item policy.ACMEItem, began time.Time, delay time.Duration) {
	c.Helper()
	next := item.NextOrder.Time
	if setAt := next.Add(-delay); setAt.Before(began) || setAt.After(wallclock.Now()) {
		c.Errorf("the next order is %v after the start, want %v", next.Sub(began), delay)
	}
}
