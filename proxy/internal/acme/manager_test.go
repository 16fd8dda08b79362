package acme

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/wallclock"
)

// selfSigned returns a private key and a certificate for the host, which is valid from age ago for life.
func selfSigned(t *testing.T, age, life time.Duration) schema.Secret {
	key, err := newKey()
	testutil.Must(t, err)
	start := time.Now().Add(-age)
	template := &x509.Certificate{DNSNames: []string{host}, NotBefore: start, NotAfter: start.Add(life)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	testutil.Must(t, err)
	text, err := encode(key, [][]byte{der})
	testutil.Must(t, err)
	return text
}

func TestOneNodeOrdersAndAnotherAnswersTheChallenge(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	orderer := c.addNode()
	answerer := c.addNode()
	c.answerChallenges(answerer)
	began := wallclock.Now()
	orderer.Want([]settings.Listener{{}, {TLS: &settings.ListenerTLS{ACME: c.config}}})
	testutil.Eventually(t, "the certificate is stored", func() bool { return c.item().PEM != "" })

	if !c.wantIssued(orderer).Equal(c.wantIssued(answerer)) {
		t.Error("the nodes have different certificates")
	}
	if answerer.Challenge(c.config, host) != nil {
		t.Error("the challenge is still open")
	}
	c.wantNextOrder(began, time.Hour)
}

func TestACertificateIsRenewedInItsLastThird(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	node := c.addNode()
	c.answerChallenges(node)
	c.put(policy.ACMEItem{PEM: selfSigned(t, 59*time.Hour, 90*time.Hour)})
	c.wantNoOrder(node, "with more than a third of the lifetime left")

	c.put(policy.ACMEItem{PEM: selfSigned(t, 61*time.Hour, 90*time.Hour), Failures: 3})
	turn(t.Context(), node, c.config)
	c.wantIssued(node)
	if failures := c.item().Failures; failures != 0 {
		t.Errorf("%d failures are counted after a success", failures)
	}
}

func TestAFailedOrderKeepsTheOldCertificateAndDelaysEveryNode(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	node := c.addNode()
	// This node belongs to no cluster, so it never has the challenge.
	c.answerChallenges(New(nil, nil, nil))
	old := selfSigned(t, 80*time.Hour, 90*time.Hour)
	c.put(policy.ACMEItem{PEM: old, Failures: 2})
	began := wallclock.Now()
	turn(t.Context(), node, c.config)

	if item := c.item(); item.PEM != old || item.Challenge != "" || item.Failures != 3 {
		t.Errorf("old certificate kept: %v, challenge open: %v, failures: %d", item.PEM == old, item.Challenge != "", item.Failures)
	}
	c.wantNextOrder(began, 2*time.Minute)
	c.wantNoOrder(c.addNode(), "during the delay after another node's failure")
}

func TestANodeThatCannotReachTheCABlocksNoOther(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	distrustful := c.addNode()
	other := c.addNode()
	c.answerChallenges(other)
	withoutCA := *c.config
	withoutCA.CAFile = ""
	turn(t.Context(), distrustful, &withoutCA)
	if c.item().Name != "" {
		t.Fatal("the node claimed an order that it cannot place")
	}
	if a := distrustful.accounts[accountSettingsOf(&withoutCA)]; !a.isWaiting() {
		t.Error("the node does not wait after its own failure")
	}

	turn(t.Context(), other, c.config)
	c.wantIssued(distrustful)
}

func TestANodeThatLosesTheClaimLeavesTheOrderAlone(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	node := c.addNode()
	// The node saw no item, and then another node claimed the order.
	late := newOrder(newAccount(node, c.config), host, policy.ACMEItem{Name: itemName(c.config, host)}, nil)
	c.put(policy.ACMEItem{NextOrder: schema.Time{Time: time.Now().Add(time.Hour).UTC()}})
	claimed := c.item()

	testutil.Must(t, late.run(t.Context()))
	if c.item() != claimed {
		t.Error("the other node's claim was overwritten")
	}
	c.wantNoOrder(node, "while another node's claim lasts")
}

func TestANodeThatStopsGivesUpItsClaim(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	node := c.addNode()
	running, stop := context.WithCancel(t.Context())
	defer stop()
	c.afterWrite = func(state *policy.State) {
		if item := policy.Get[*policy.ACMEItem](state, itemName(c.config, host)); item != nil && item.Challenge != "" {
			stop()
		}
	}
	turn(running, node, c.config)
	if c.item() != (policy.ACMEItem{Name: itemName(c.config, host)}) {
		t.Error("the item still has a claim, a challenge or a failure")
	}
}

func TestANodeThatIsNotReadyOrdersNothing(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	node := c.addNode()
	node.ready = func() bool { return false }
	c.wantNoOrder(node, "before it was ready")
}

func TestACertificateIsServedOnlyForItsHostAndCA(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	node := c.addNode()
	c.put(policy.ACMEItem{PEM: selfSigned(t, 0, time.Hour)})
	if node.Certificate(c.config, host) == nil {
		t.Fatal("the stored certificate is not served")
	}
	for what, got := range map[string]*tls.Certificate{
		"another host":                     node.Certificate(c.config, "other.example.test"),
		"another CA":                       node.Certificate(&settings.ACME{Hosts: c.config.Hosts, DirectoryURL: c.config.DirectoryURL + "2"}, host),
		"a listener that does not list it": node.Certificate(&settings.ACME{DirectoryURL: c.config.DirectoryURL}, host),
	} {
		if got != nil {
			t.Errorf("the certificate is served for %s", what)
		}
	}
}

func TestTheRetryDelayDoublesUpToAnHour(t *testing.T) {
	for failures, want := range map[uint32]time.Duration{0: 30 * time.Second, 1: time.Minute, 6: 32 * time.Minute, 7: time.Hour, 1 << 31: time.Hour} {
		if got := retryDelay(failures); got != want {
			t.Errorf("after %d failures: got %v, want %v", failures, got, want)
		}
	}
}
