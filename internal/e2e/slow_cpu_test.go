//go:build external

package e2e

import (
	"bufio"
	"cmp"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/testutil/testcert"
)

var appliedIndexField = regexp.MustCompile(`(?m)^authd_raft_applied_index (\S+)`)

func (n *node) appliedIndex() int {
	found := appliedIndexField.FindStringSubmatch(n.api(http.MethodGet, "sys/metrics?format=prometheus", "").body)
	if found == nil {
		n.t.Fatalf("%s reports no applied index", n.id)
	}
	index, err := strconv.ParseFloat(found[1], 64)
	testutil.Must(n.t, err)
	return int(index)
}

// flood is clients that each send one request after another on a TLS connection.
type flood struct {
	until   time.Time
	clients sync.WaitGroup

	mu sync.Mutex
	// answers counts by path and status. Status 0 is a connection that failed.
	answers map[string]map[int]int
}

func (f *flood) note(path string, status int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.answers[path] == nil {
		f.answers[path] = map[int]int{}
	}
	f.answers[path][status]++
}

func (f *flood) add(address, path string, config *tls.Config) {
	f.clients.Go(func() {
		for time.Now().Before(f.until) {
			if f.converse(address, path, config) != nil && time.Now().Before(f.until) {
				f.note(path, 0)
				time.Sleep(100 * time.Millisecond)
			}
		}
	})
}

func (f *flood) converse(address, path string, config *tls.Config) error {
	conn, err := tls.DialWithDialer(&net.Dialer{Deadline: f.until}, "tcp", address, config)
	if err != nil {
		return err
	}
	defer func() { _ = conn.NetConn().Close() }()
	err = conn.SetDeadline(f.until)
	for reader := bufio.NewReader(conn); err == nil; {
		if _, err := fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: app.test\r\n\r\n", path); err != nil {
			return err
		}
		var response *http.Response
		response, err = http.ReadResponse(reader, nil)
		if err == nil {
			f.note(path, response.StatusCode)
			_, err = io.Copy(io.Discard, response.Body)
		}
	}
	return err
}

func TestOperationsStarvedNodesKeepTheirLeader(t *testing.T) {
	for _, c := range []struct {
		cores   float64
		setting string
		// strictEvery is how many connections there are for each one under the strict quota.
		strictEvery int
	}{
		{0.25, "", 1},
		{0.25, "", 10},
		{0.1, "performance_multiplier = 5", 1},
		{0.1, "performance_multiplier = 5", 10},
	} {
		t.Run(fmt.Sprintf("%v cores, 1 in %d strict, %s", c.cores, c.strictEvery, cmp.Or(c.setting, "defaults")), func(t *testing.T) {
			testStarved(t, c.cores, c.setting, c.strictEvery)
		})
	}
}

func testStarved(t *testing.T, cores float64, setting string, strictEvery int) {
	const connections, duration = 1000, 30 * time.Second
	authority := testcert.NewAuthority(t, "authority")
	certificate := authority.Issue("app.test", "app.test").File()
	all := newCluster(t, 3, openPolicy(t, ampleStrictQuota))
	var addresses []string
	for _, n := range all {
		address := freeAddress(t)
		addresses = append(addresses, address)
		n.writeConfig("tls.hcl", fmt.Sprintf("listener \"secure\" {\naddress = %q\ntls {\ncert_file = %q\nkey_file = %[2]q\n}\n}", address, certificate))
		n.writeClusterConfig(n.peerAddress, []string{all[0].peerAddress, all[1].peerAddress, all[2].peerAddress}, "bootstrap_expect = 3\n"+setting)
	}
	all.start()
	term := all.leader().raftView().Term
	logged := map[*node]int{}
	throttled := map[*node]func() float64{}
	for _, n := range all {
		throttled[n] = n.limitToCores(cores)
		logged[n] = len(n.log.String())
	}

	f := &flood{until: time.Now().Add(duration), answers: map[string]map[int]int{}}
	config := &tls.Config{ServerName: "app.test", RootCAs: authority.Pool()}
	for i := range connections {
		path := "/open"
		if i%strictEvery == 0 {
			path = "/strict/x"
		}
		for _, address := range addresses {
			f.add(address, path, config)
		}
	}
	f.clients.Wait()

	t.Logf("answers in %s: %v", duration, f.answers)
	for _, n := range all {
		share := throttled[n]()
		t.Logf("%s ran out of CPU in %.0f%% of the periods", n.id, 100*share)
		if share < 0.25 {
			t.Errorf("%s was not overloaded, so this run proves nothing: the clients need about one free core", n.id)
		}
		if now := n.raftView().Term; now != term || strings.Contains(n.log.String()[logged[n]:], "no leader") {
			t.Errorf("%s lost its leader; the term went from %d to %d", n.id, term, now)
		}
	}
	if strict := f.answers["/strict/x"]; strict[http.StatusOK] == 0 || strict[http.StatusServiceUnavailable] > 0 {
		t.Errorf("the strict quota did not keep deciding: %v", strict)
	}
}
