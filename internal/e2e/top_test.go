package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"syscall"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

// awaitTop waits until sys/top gives want, since a request is counted just after its answer.
func (n *node) awaitTop(by, want string) {
	n.t.Helper()
	var last reply
	defer func() {
		if n.t.Failed() {
			n.t.Log(last)
		}
	}()
	testutil.Eventually(n.t, "top to show "+want, func() bool {
		var answer struct {
			Data struct {
				Rows []struct {
					Name              string
					Requests, Refused int
				}
				Missing []struct {
					NodeID string `json:"node_id"`
				}
			}
		}
		last = n.api(http.MethodGet, "sys/top?window=1h&by="+by, "")
		return json.Unmarshal([]byte(last.body), &answer) == nil && fmt.Sprint(answer.Data.Rows, " lacks ", answer.Data.Missing) == want
	})
}

// awaitPrintedTop returns the first output of "authd top" that holds text.
func (n *node) awaitPrintedTop(text string) (output string) {
	n.t.Helper()
	testutil.Eventually(n.t, "top to print "+text, func() bool {
		output = n.cli("top", "-window=1h")
		return strings.Contains(output, text)
	})
	return output
}

func TestTopCoversTheClusterAndSaysWhomItLacks(t *testing.T) {
	t.Parallel()
	b := startBackend(t)
	all := newCluster(t, 3, b.openRoute()+fmt.Sprintf("backend \"db\" { urls = [%q] }\nuser \"ann\" { tokens = [\"ann\"] }\n", strings.Replace(b.url, "http", "tcp", 1)))
	tcpAddress := freeAddress(t)
	all[1].writeConfig("tcp.hcl", fmt.Sprintf("listener \"db\" {\naddress = %q\nmode = \"tcp\"\nbackend = \"db\"\n}", tcpAddress))
	all.start()
	for _, n := range all {
		wantStatuses(t, []int{200, 200}, n.get("/", bearer("ann")...), n.get("/", bearer("ann")...))
	}
	wantStatus(t, http.StatusUnauthorized, all[2].get("/", bearer("wrong")...))
	conn, err := net.Dial("tcp", tcpAddress)
	testutil.Must(t, err)
	_, err = io.WriteString(conn, "GET / HTTP/1.0\r\n\r\n")
	testutil.Must(t, err)
	_, err = io.ReadAll(conn)
	testutil.Must(t, err)
	testutil.Must(t, conn.Close())
	all[0].awaitTop("user", "[{ann 6 0} { 2 1}] lacks []")
	all[2].awaitTop("route", "[{all 7 1} {db 1 0}] lacks []")

	// The one node that is left has no quorum.
	all[1].kill()
	all[2].signal(syscall.SIGSTOP)
	output := all[0].awaitPrintedTop("node n3: the node did not answer in time")
	wantContains(t, output, ": 2, on 1 of 3 nodes", "lack the requests of node n2", "\nann ")
}

func TestMixedReleasesInTop(t *testing.T) {
	needFirstRelease(t)
	t.Parallel()
	all := newCluster(t, 3, startBackend(t).openRoute())
	all[0].program = *firstRelease
	all.start()
	for _, n := range all {
		wantStatus(t, http.StatusOK, n.get("/", from("192.0.2.1")...))
	}
	all[1].awaitTop("address", "[{192.0.2.1 2 0}] lacks [{n1}]")
	all[2].awaitPrintedTop("node n1: the node runs an older release")
}
