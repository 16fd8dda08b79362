//go:build external

package e2e

import (
	"encoding/json"
	"flag"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"testing"

	"golang.org/x/net/dns/dnsmessage"

	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/testutil/relay"
)

var consoleScript = flag.String("console-script", "console.test.js", "the file in browser/ that TestConsole runs")

// TestConsole gives a script in browser/ a real cluster with no policy, and the means to break it.
func TestConsole(t *testing.T) {
	type member struct {
		ID    string `json:"id"`
		Admin string `json:"admin"`
		Proxy string `json:"proxy"`
	}
	all, links := newRelayedCluster(t, "")
	all.start()
	var members []member
	for _, n := range all {
		members = append(members, member{n.id, "http://" + n.adminAddress, "http://" + n.proxyAddress})
	}
	described, err := json.Marshal(members)
	testutil.Must(t, err)

	faults := make(chan faultRequest)
	browser := exec.CommandContext(t.Context(), "node", "--test-reporter=spec", "browser/"+*consoleScript)
	browser.Env = append(os.Environ(), fmt.Sprintf("NODES=%s", described), "TOKEN="+rootToken, "FAULTS="+serveFaults(t, faults),
		"BACKEND="+startBackend(t).url, "DEAD_BACKEND=http://"+freeAddress(t), "DNS="+serveTwoAddresses(t))
	browser.Stdout = os.Stdout
	browser.Stderr = os.Stderr
	finished := make(chan error, 1)
	go func() { finished <- browser.Run() }()
	for {
		select {
		case request := <-faults:
			request.apply(t, all, links)
			close(request.done)
		case err := <-finished:
			testutil.Must(t, err)
			return
		}
	}
}

// faultRequest asks the test's own goroutine to do something to one node.
type faultRequest struct {
	verb, node string
	done       chan struct{}
}

// serveFaults returns a URL at which POST /VERB/NODE makes a faultRequest.
func serveFaults(t *testing.T, requests chan<- faultRequest) string {
	mux := http.NewServeMux()
	mux.HandleFunc("POST /{verb}/{node}", func(_ http.ResponseWriter, r *http.Request) {
		request := faultRequest{r.PathValue("verb"), r.PathValue("node"), make(chan struct{})}
		select {
		case requests <- request:
		case <-t.Context().Done():
		}
		select {
		case <-request.done:
		case <-t.Context().Done():
		}
	})
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	return server.URL
}

func (f faultRequest) apply(t *testing.T, all nodes, links *relay.Network) {
	n := all[slices.IndexFunc(all, func(n *node) bool { return n.id == f.node })]
	switch f.verb {
	case "hang":
		n.signal(syscall.SIGSTOP)
	case "resume":
		n.signal(syscall.SIGCONT)
	case "kill":
		n.kill()
	case "start":
		n.start()
	case "isolate":
		links.Isolate(n.id)
	case "heal":
		links.Heal()
	default:
		t.Fatalf("there is no fault %q", f.verb)
	}
}

// serveTwoAddresses returns the address of a DNS server that gives every name the addresses 127.0.0.1 and 127.0.0.2.
func serveTwoAddresses(t *testing.T) string {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	testutil.Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	go func() {
		packet := make([]byte, 1500)
		for {
			size, asker, err := conn.ReadFrom(packet)
			if err != nil {
				return
			}
			_, _ = conn.WriteTo(answerWithTwoAddresses(packet[:size]), asker) // the resolver asks again
		}
	}()
	return conn.LocalAddr().String()
}

func answerWithTwoAddresses(query []byte) []byte {
	var message dnsmessage.Message
	if message.Unpack(query) != nil || len(message.Questions) != 1 {
		return nil
	}
	message.Response = true
	message.Authoritative = true
	if question := message.Questions[0]; question.Type == dnsmessage.TypeA {
		for _, last := range []byte{1, 2} {
			header := dnsmessage.ResourceHeader{Name: question.Name, Class: dnsmessage.ClassINET}
			message.Answers = append(message.Answers, dnsmessage.Resource{Header: header, Body: &dnsmessage.AResource{A: [4]byte{127, 0, 0, last}}})
		}
	}
	answer, _ := message.Pack() // it was just unpacked
	return answer
}
