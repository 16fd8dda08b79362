package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/letsencrypt/pebble/v2/ca"
	"github.com/letsencrypt/pebble/v2/db"
	"github.com/letsencrypt/pebble/v2/va"
	"github.com/letsencrypt/pebble/v2/wfe"
	"github.com/miekg/dns"

	"github.com/authd-proxy/authd/internal/testutil"
)

// pebble is Let's Encrypt's test authority. It sends the challenges for every name to one loopback port.
type pebble struct {
	directory, caFile string
	roots             *x509.CertPool
	// orders counts the calls that place an order.
	orders atomic.Int64
}

// The binding of an external account that every pebble knows.
const bindingKeyID, bindingHMACKey = "kid-1", "zWNDZM6eQGHWpSRTPal5eIUYFTu7EajVIoguysqZ9wG44nMEtx3MUAsUDkMTQ12W"

func startPebble(t *testing.T, challengeAddress string, lifeInSeconds uint64, requireBinding bool) *pebble {
	// Pebble reads these settings only from the environment. No other test reads them, so setting them is safe.
	for name, value := range map[string]string{"PEBBLE_VA_NOSLEEP": "1", "PEBBLE_WFE_NONCEREJECT": "0", "PEBBLE_AUTHZREUSE": "0"} {
		testutil.Must(t, os.Setenv(name, value))
	}
	discard := log.New(io.Discard, "", 0)
	store := db.NewMemoryStore()
	testutil.Must(t, store.AddExternalAccountKeyByID(bindingKeyID, bindingHMACKey))
	port := int(netip.MustParseAddrPort(challengeAddress).Port())
	authority := ca.New(discard, store, "", "ecdsa", 0, 1, map[string]ca.Profile{"default": {ValidityPeriod: lifeInSeconds}})
	front := wfe.New(discard, store, va.New(discard, port, port, false, startLoopbackDNS(t), store), authority, nil, false, requireBinding, 1, 1)
	p := &pebble{caFile: filepath.Join(t.TempDir(), "pebble.pem"), roots: x509.NewCertPool()}
	handler := front.Handler()
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/order-plz" {
			p.orders.Add(1)
		}
		handler.ServeHTTP(w, r)
	}))
	server.Config.ErrorLog = discard
	server.StartTLS()
	t.Cleanup(server.Close)
	p.directory = server.URL + wfe.DirectoryPath
	p.roots.AddCert(authority.GetRootCert(0).Cert)
	testutil.Must(t, os.WriteFile(p.caFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600))
	return p
}

func startLoopbackDNS(t *testing.T) string {
	socket, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.Must(t, err)
	t.Cleanup(func() { _ = socket.Close() })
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

func (p *pebble) listener(address, extra string) string {
	return fmt.Sprintf("listener \"secure\" {\naddress = %q\ntls {\nacme {\nhosts = [\"API.example.test\"]\ndirectory_url = %q\n%s\n}\n}\n}", address, p.directory, extra)
}

// serial sends a request to address, and returns the serial number of its
// certificate. It returns "" if the certificate is invalid or the request fails.
func (p *pebble) serial(address, host string) string {
	transport := &http.Transport{TLSClientConfig: &tls.Config{ServerName: host, RootCAs: p.roots}, DisableKeepAlives: true}
	response, err := (&http.Client{Transport: transport, Timeout: testutil.Timeout}).Get("https://" + address)
	if err != nil || response.Body.Close() != nil || response.StatusCode != http.StatusOK {
		return ""
	}
	return response.TLS.PeerCertificates[0].SerialNumber.String()
}

func TestOneNodeOrdersACertificateAndAnotherAnswers(t *testing.T) {
	t.Parallel()
	const host = "api.example.test"
	all := newCluster(t, 2, startBackend(t).openRoute())
	orderer := all[0]
	answerer := all[1]
	ordererAddress := freeAddress(t)
	answererAddress := freeAddress(t)
	p := startPebble(t, answererAddress, 3600, false)
	// The answerer does not trust the directory, so it cannot order.
	answerer.writeConfig("secure.hcl", p.listener(answererAddress, ""))
	all.start()
	// A node does not try once the cluster has the certificate, so the orderer gets its listener only after the answerer has failed.
	answerer.awaitLog("cannot get a certificate")
	orderer.writeConfig("secure.hcl", p.listener(ordererAddress, fmt.Sprintf("ca_file = %q\nemail = \"ops@example.com\"", p.caFile)))
	orderer.signal(syscall.SIGHUP)

	orderer.awaitLog("obtained a certificate")
	serial := p.serial(ordererAddress, host)
	if serial == "" {
		t.Fatal("the node that ordered shows no valid certificate")
	}
	testutil.Eventually(t, "the other node shows the same certificate", func() bool { return p.serial(answererAddress, host) == serial })
	if conn, err := tls.Dial("tcp", answererAddress, &tls.Config{ServerName: host, NextProtos: []string{"acme-tls/1"}, InsecureSkipVerify: true}); err == nil {
		t.Errorf("the challenge is still answered: %v", conn.Close())
	}
	for _, text := range []string{orderer.cli("export"), orderer.log.String(), orderer.api("LIST", "sys/acme", "").body} {
		if strings.Contains(text, "PRIVATE KEY") || strings.Contains(text, host+"@") {
			t.Errorf("the certificate can be read in:\n%s", text)
		}
	}
}

func TestThreeNodesPlaceOneOrderWithABoundAccount(t *testing.T) {
	t.Parallel()
	const host = "api.example.test"
	all := newCluster(t, 3, startBackend(t).openRoute())
	addresses := []string{freeAddress(t), freeAddress(t), freeAddress(t)}
	p := startPebble(t, addresses[0], 3600, true)
	binding := fmt.Sprintf("ca_file = %q\neab_key_id = %q\neab_hmac_key = %q", p.caFile, bindingKeyID, bindingHMACKey)
	all.start()
	// The node that Pebble calls must have its listener before any node orders.
	for i, n := range all {
		n.writeConfig("secure.hcl", p.listener(addresses[i], binding))
		n.cli("reload")
	}

	var serial string
	testutil.Eventually(t, "every node shows one valid certificate", func() bool {
		serial = p.serial(addresses[0], host)
		return serial != "" && p.serial(addresses[1], host) == serial && p.serial(addresses[2], host) == serial
	})
	for _, n := range all {
		awaitSample(t, n.scrape, "authd_acme_missing_certificates", 0)
		wantContains(t, n.scrape(), expirySeries("acme", "secure", host))
	}
	survivor := all[1]
	awaitSample(t, survivor.scrape, "authd_raft_voters_reachable", 3)
	all[0].kill()
	awaitSample(t, survivor.scrape, "authd_raft_voters_reachable", 2)
	awaitSample(t, survivor.scrape, "authd_raft_voters", 3)
	all[0].start()
	testutil.Eventually(t, "the certificate is back after a restart", func() bool { return p.serial(addresses[0], host) == serial })
	testutil.Equal(t, "orders", p.orders.Load(), 1)
	for _, n := range all {
		if strings.Contains(n.log.String()+n.cli("export"), bindingHMACKey) {
			t.Errorf("%s shows the key of the binding", n.id)
		}
	}
}

func TestACertificateIsRenewed(t *testing.T) {
	t.Parallel()
	n := newNode(t, "solo")
	address := freeAddress(t)
	p := startPebble(t, address, 3, false)
	n.writeConfig("secure.hcl", p.listener(address, fmt.Sprintf("ca_file = %q", p.caFile)))
	n.start()
	serials := map[string]bool{}
	testutil.Eventually(t, "a second certificate is shown", func() bool {
		if conn, err := tls.Dial("tcp", address, &tls.Config{InsecureSkipVerify: true}); err == nil {
			serials[conn.ConnectionState().PeerCertificates[0].SerialNumber.String()] = true
			_ = conn.Close()
		}
		return len(serials) == 2
	})
}
