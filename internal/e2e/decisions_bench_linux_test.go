//go:build external

package e2e

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	ratelimitv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/authd-proxy/authd/internal/testutil"
)

// benchCallers is the number of calls in flight, over three nodes.
const benchCallers = 48

// BenchmarkDecisions reports the CPU time that three nodes spend on each call at the top rate, and the p99 latency at half that rate.
func BenchmarkDecisions(b *testing.B) {
	all, addresses := startDecidingCluster(b, fmt.Sprintf(`
user "alice" { tokens = ["alice-token"] }
route "api" { url = %q }
quota "rate-limit" "requests" {
  rate     = 100000000
  group_by = "entity_then_ip"
}
quota "rate-limit" "descriptors" {
  rate = 100000000
  descriptor {
    domain  = "edge"
    entries = ["user"]
  }
}`, startBackend(b).url))
	var conns []*grpc.ClientConn
	for _, address := range addresses {
		conn, err := grpc.NewClient("passthrough:///"+address, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy())
		testutil.Must(b, err)
		b.Cleanup(func() { _ = conn.Close() })
		conns = append(conns, conn)
	}
	const head = " HTTP/1.1\r\nHost: shop.test\r\nAuthorization: Bearer alice-token\r\nX-Forwarded-For: 203.0.113.7\r\n"
	const check = `{"quota": "requests", "key": "alice"}`
	request := &authv3.CheckRequest{}
	testutil.Must(b, protojson.Unmarshal([]byte(`{"attributes": {"request": {"http": {"method": "GET", "path": "/api/x", "host": "shop.test",
		"headers": {"authorization": "Bearer alice-token", "x-forwarded-for": "203.0.113.7"}}}}}`), request))
	descriptors := &ratelimitv3.RateLimitRequest{}
	testutil.Must(b, protojson.Unmarshal([]byte(`{"domain": "edge", "descriptors": [{"entries": [{"key": "user", "value": "alice"}]}]}`), descriptors))

	for _, kind := range []struct {
		name      string
		newCaller func(b *testing.B, node int) func() error
	}{
		{"forwarded", func(b *testing.B, i int) func() error {
			return httpCaller(b, all[i].proxyAddress, "GET /api/x"+head+"\r\n")
		}},
		{"forward-auth", func(b *testing.B, i int) func() error {
			return httpCaller(b, addresses[i], "GET /forward-auth"+head+"X-Forwarded-Method: GET\r\nX-Forwarded-Uri: /api/x\r\nX-Forwarded-Host: shop.test\r\n\r\n")
		}},
		{"ext-authz", func(b *testing.B, i int) func() error {
			return httpCaller(b, addresses[i], "GET /ext-authz/api/x"+head+"\r\n")
		}},
		{"check", func(b *testing.B, i int) func() error {
			return httpCaller(b, addresses[i], fmt.Sprintf("POST /v1/check%sContent-Length: %d\r\n\r\n%s", head, len(check), check))
		}},
		{"grpc-authz", func(_ *testing.B, i int) func() error {
			return func() error {
				response, err := authv3.NewAuthorizationClient(conns[i]).Check(context.Background(), request)
				return errorUnless(response.GetOkResponse() != nil, err)
			}
		}},
		{"grpc-ratelimit", func(_ *testing.B, i int) func() error {
			return func() error {
				response, err := ratelimitv3.NewRateLimitServiceClient(conns[i]).ShouldRateLimit(context.Background(), descriptors)
				return errorUnless(response.GetOverallCode() == ratelimitv3.RateLimitResponse_OK, err)
			}
		}},
	} {
		b.Run(kind.name, func(b *testing.B) {
			var callers []func() error
			for i := range benchCallers {
				callers = append(callers, kind.newCaller(b, i%len(all)))
			}
			measureCalls(b, all, callers)
		})
	}
}

func errorUnless(admitted bool, err error) error {
	if err == nil && !admitted {
		return errors.New("the call was refused")
	}
	return err
}

// httpCaller returns a function that sends request on a connection of its own.
func httpCaller(b *testing.B, address, request string) func() error {
	conn, err := net.Dial("tcp", address)
	testutil.Must(b, err)
	b.Cleanup(func() { _ = conn.Close() })
	reader := bufio.NewReader(conn)
	return func() error {
		if _, err := io.WriteString(conn, request); err != nil {
			return err
		}
		response, err := http.ReadResponse(reader, nil)
		if err != nil {
			return err
		}
		return errorUnless(response.StatusCode == http.StatusOK, response.Body.Close())
	}
}

func measureCalls(b *testing.B, all nodes, callers []func() error) {
	before := all.cpuTime(b)
	b.ResetTimer()
	makeCalls(b, callers, b.N, 0)
	b.StopTimer()
	b.ReportMetric(float64((all.cpuTime(b)-before).Microseconds())/float64(b.N), "node-cpu-µs/op")
	latencies := makeCalls(b, callers, b.N/2+1, 2*b.Elapsed()/time.Duration(b.N))
	slices.Sort(latencies)
	b.ReportMetric(latencies[len(latencies)*99/100].Seconds()*1000, "p99-ms")
}

// makeCalls makes count calls, one in each gap. A latency counts from when its call was due, so a stall cannot hide.
func makeCalls(b *testing.B, callers []func() error, count int, gap time.Duration) []time.Duration {
	latencies := make([]time.Duration, count)
	start := time.Now()
	var next atomic.Int64
	var running sync.WaitGroup
	for _, call := range callers {
		running.Go(func() {
			for i := next.Add(1) - 1; i < int64(count); i = next.Add(1) - 1 {
				due := start.Add(time.Duration(i) * gap)
				time.Sleep(time.Until(due))
				if err := call(); err != nil {
					b.Error(err)
					return
				}
				latencies[i] = time.Since(due)
			}
		})
	}
	running.Wait()
	return latencies
}

// cpuTime is the time that all the nodes' threads have run, in the kernel too.
func (all nodes) cpuTime(t testing.TB) (total time.Duration) {
	const schedulerClock = 2
	for _, n := range all {
		var spent unix.Timespec
		testutil.Must(t, unix.ClockGettime(int32(^n.process.Process.Pid<<3|schedulerClock), &spent))
		total += time.Duration(spent.Nano())
	}
	return total
}
