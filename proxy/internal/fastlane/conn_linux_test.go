package fastlane

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/proxy/internal/monotime"
)

func TestPipelinedRequestsHoweverTheyAreSplit(t *testing.T) {
	plainAndSecure(t, func(t *testing.T, secure bool) {
		random := rand.New(rand.NewPCG(1, 2))
		var stream string
		var want []string
		for i := range 60 {
			path := fmt.Sprint("/", i)
			body := strings.Repeat(request("GET /hidden"), []int{0, 0, 1, 300}[random.IntN(4)])
			stream += request("POST "+path, fmt.Sprint("Content-Length: ", len(body)), "Pad: "+strings.Repeat("p", random.IntN(3000))) + body + "\r\n"[:2*random.IntN(2)]
			want = append(want, path+body)
		}
		f := startLane(t, secure, echo)
		for _, most := range []int{len(stream), 20_000, 200} {
			w := f.dial()
			go func() {
				for rest := stream; rest != ""; {
					n, err := io.WriteString(w, rest[:min(len(rest), 1+len(rest)*7919%most)])
					rest = rest[n:]
					if err != nil {
						return
					}
				}
			}()
			for _, body := range want {
				w.expect(body)
			}
		}
	})
}

func TestARequestThatComesDuringAnotherNeedsNoTimerToBeFound(t *testing.T) {
	plainAndSecure(t, func(t *testing.T, secure bool) {
		entered := make(chan struct{})
		proceed := make(chan struct{})
		inCall := make(chan monotime.Time, 2)
		f := startLane(t, secure, func(w http.ResponseWriter, r *http.Request) {
			c := w.(*response).conn
			inCall <- c.deadline
			if r.URL.Path == "/first" {
				close(entered)
				<-proceed
			}
			echo(w, r)
		})
		w := f.dial().send(request("GET /first"))
		testutil.Receive(t, "the first request", entered)
		w.send(request("GET /second"))
		close(proceed)
		w.expect("/first").expect("/second")
		// Had the near deadline passed, the far one would have replaced it.
		<-inCall
		if <-inCall > monotime.Now().Add(time.Minute) {
			t.Error("the second request waited for the deadline")
		}
	})
}

func TestAnOddRequestIsHandedOverWithAllThatWasRead(t *testing.T) {
	plainAndSecure(t, func(t *testing.T, secure bool) {
		f := startLane(t, secure, echo)
		chunked := request("POST /", "Transfer-Encoding: chunked") + "1\r\na\r\n0\r\n\r\n" + request("GET /after")
		f.dial().send(request("GET /plain") + chunked).expect("/plain").expectEnd("handed over: " + chunked)
		f.dial().send("GET / HTTP/1.0\r\n").expectEnd("handed over: GET / HTTP/1.0\r\n")
		long := (get + "A: " + strings.Repeat("a", maxHeadSize))[:maxHeadSize]
		f.dial().send(long).expectEnd("handed over: " + long)
	})
}

func TestTimeouts(t *testing.T) {
	plainAndSecure(t, func(t *testing.T, secure bool) {
		startLane(t, secure, echo, func(c *Config) { c.IdleTimeout = 20 * time.Millisecond }).dial().send(request("GET /a")).expect("/a").expectEnd("")
		f := startLane(t, secure, echo, func(c *Config) { c.HeaderTimeout = parkDelay + parkDelay/4 })
		silent := f.dial().send("")
		slow := f.dial().send(request("GET /a")).expect("/a")
		rested := f.dial().send(request("GET /a")).expect("/a")
		slow.send("GET /late").expectEnd("handed over: GET /late")
		silent.expectEnd("")
		rested.send(request("GET /b")).expect("/b")
	})
}

func TestTheEndOfTheStreamIsFoundBehindARequest(t *testing.T) {
	plainAndSecure(t, func(t *testing.T, secure bool) {
		w := startLane(t, secure, echo).dial().send(request("GET /first")).expect("/first").send(request("GET /a"))
		testutil.Must(t, w.Conn.(interface{ CloseWrite() error }).CloseWrite())
		w.expect("/a").expectEnd("")
	})
}

func TestAStreamIsSeenAsItIsFlushedAndEndsWhenItsClientLeaves(t *testing.T) {
	plainAndSecure(t, func(t *testing.T, secure bool) {
		left := make(chan error, 1)
		f := startLane(t, secure, func(w http.ResponseWriter, r *http.Request) {
			derived, cancel := context.WithTimeout(r.Context(), time.Hour)
			defer cancel()
			echo(w, r)
			if r.URL.Path == "/quick" {
				return
			}
			testutil.Must(t, http.NewResponseController(w).Flush())
			<-derived.Done()
			left <- derived.Err()
		})
		for _, body := range []string{"", strings.Repeat("x", 20_000)} {
			w := f.dial().send(request("GET /quick")).expect("/quick").send(request("POST /", fmt.Sprint("Content-Length: ", len(body))) + body)
			_, err := io.ReadFull(w.head().Body, make([]byte, 1+len(body)))
			testutil.Must(t, errors.Join(err, w.Close()))
			if err := testutil.Receive(t, "the handler", left); !errors.Is(err, context.Canceled) {
				t.Errorf("the context ended with %v", err)
			}
		}
	})
}

func TestAWatchedRequestLeavesItsConnectionReusable(t *testing.T) {
	t.Parallel()
	w := startLane(t, false, func(w http.ResponseWriter, r *http.Request) {
		watch := &w.(*response).conn.watch
		r.Context().Done()
		testutil.Eventually(t, "the watch", func() bool { watch.mu.Lock(); defer watch.mu.Unlock(); return watch.id != 0 })
		_, _ = fmt.Fprint(w, r.Context().Err())
	}).dial()
	w.send(request("GET /") + request("GET /")).expect("<nil>").expect("<nil>").send(request("GET /")).expect("<nil>")
}

func TestAnUnreadBodyIsNeverTakenForARequest(t *testing.T) {
	plainAndSecure(t, func(t *testing.T, secure bool) {
		f := startLane(t, secure, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.RawQuery == "duplex" {
				testutil.Must(t, http.NewResponseController(w).EnableFullDuplex())
			}
			_, _ = io.WriteString(w, r.URL.Path)
		})
		hidden := request("GET /hidden")
		var stalled []*wire
		for _, target := range []string{"/a", "/a?duplex"} {
			post := func(length int) string { return request("POST "+target, fmt.Sprint("Content-Length: ", length)) }
			f.dial().send(post(len(hidden)) + hidden + request("GET /b")).expect("/a").expect("/b")
			f.dial().send(post(1<<20) + strings.Repeat(hidden, 1000)).expect("/a").expectEnd("")
			stalled = append(stalled, f.dial().send(post(1000)+hidden))
		}
		for _, w := range stalled {
			w.expect("/a").expectEnd("")
		}
	})
}

func TestAnEarlyReplyDuringAnUpload(t *testing.T) {
	plainAndSecure(t, func(t *testing.T, secure bool) {
		stale := make(chan error, 1)
		f := startLane(t, secure, func(w http.ResponseWriter, r *http.Request) {
			control := http.NewResponseController(w)
			body := r.Body
			testutil.Must(t, control.EnableFullDuplex())
			_, _ = io.WriteString(w, "early")
			testutil.Must(t, control.Flush())
			if r.URL.Path == "/wait" {
				_, _ = io.Copy(w, body)
				return
			}
			go func() {
				_, err := io.ReadAll(body)
				stale <- err
			}()
		})
		w := f.dial().send(request("POST /wait", "Content-Length: 4") + "he")
		answer := w.head().Body
		w.send("re")
		if all, err := io.ReadAll(answer); err != nil || string(all) != "earlyhere" {
			t.Errorf("got %q and %v", all, err)
		}
		w.send(request("POST /leave", "Content-Length: 4") + "he").expect("early").expectEnd("")
		if testutil.Receive(t, "the reader that was left behind", stale) == nil {
			t.Error("half a body passed for a whole one")
		}
	})
}

func TestDeadlinesAndShortBodiesEndTheRequest(t *testing.T) {
	plainAndSecure(t, func(t *testing.T, secure bool) {
		ended := make(chan error, 1)
		handler := func(w http.ResponseWriter, r *http.Request) {
			control := http.NewResponseController(w)
			soon := time.Now().Add(20 * time.Millisecond)
			switch r.URL.Path {
			case "/read":
				testutil.Must(t, control.SetReadDeadline(soon))
			case "/write":
				testutil.Must(t, control.SetWriteDeadline(soon))
			}
			_, err := io.ReadAll(r.Body)
			for block := make([]byte, 32<<10); err == nil; {
				_, err = w.Write(block)
			}
			ended <- errors.Join(err, r.Context().Err())
		}
		expect := func(want error) {
			t.Helper()
			if err := testutil.Receive(t, "the handler", ended); !errors.Is(err, want) || !errors.Is(err, context.Canceled) {
				t.Errorf("the request ended with %v, want %v", err, want)
			}
		}
		f := startLane(t, secure, handler)
		f.dial().send(request("POST /read", "Content-Length: 9") + "he")
		expect(os.ErrDeadlineExceeded)
		testutil.Must(t, f.dial().send(request("POST /", "Content-Length: 9")+"he").Conn.(interface{ CloseWrite() error }).CloseWrite())
		expect(io.ErrUnexpectedEOF)
		f.dial().send(request("GET /write"))
		expect(os.ErrDeadlineExceeded)
		startLane(t, secure, handler, func(c *Config) { c.SendTimeout = 20 * time.Millisecond }).dial().send(request("GET /"))
		expect(os.ErrDeadlineExceeded)
	})
}

func TestAPanicBreaksTheResponseOff(t *testing.T) {
	plainAndSecure(t, func(t *testing.T, secure bool) {
		f := startLane(t, secure, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Secret"+r.URL.Path[1:], "1")
			echo(w, r)
			switch r.URL.Path {
			case "/flushed":
				w.(http.Flusher).Flush()
				fallthrough
			case "/aborted":
				panic(http.ErrAbortHandler)
			case "/broken":
				panic("a bug")
			}
		})
		if all, err := io.ReadAll(f.dial().send(request("GET /flushed") + request("GET /")).head().Body); string(all) != "/flushed" || err == nil {
			t.Errorf("got %q and %v", all, err)
		}
		f.dial().send(request("GET /aborted")).expectEnd("")
		f.dial().send(request("GET /broken")).expectEnd("")
		if header := f.dial().send(request("GET /")).head().Header; len(header) != 4 {
			t.Errorf("a later response has %v", header)
		}
	})
}

func TestClosing(t *testing.T) {
	plainAndSecure(t, func(t *testing.T, secure bool) {
		var f *front
		dismissedWhileBusy := make(chan bool, 3)
		f = startLane(t, secure, func(w http.ResponseWriter, r *http.Request) {
			dismissedWhileBusy <- w.(*response).conn.Dismiss()
			echo(w, r)
		})
		f.dial().send(request("GET /a", "Connection: close") + request("GET /b")).expect("/a").expectEnd("")
		w := f.dial().send(request("GET /a")).expect("/a")
		testutil.Eventually(t, "the connection to be idle", f.last.Load().Dismiss)
		w.send(request("GET /b")).expectEnd("")
		f.closing.Store(true)
		f.dial().send(request("GET /a") + request("GET /b")).expect("/a").expectEnd("")
		for range 3 {
			if <-dismissedWhileBusy {
				t.Error("a connection was dismissed in the middle of a request")
			}
		}
	})
}

var (
	plainText, two = []string{"text/plain"}, []string{"2"}
	okBody         = []byte("ok")
)

func answerOK(w http.ResponseWriter, _ *http.Request) {
	w.Header()["Content-Type"] = plainText
	w.Header()["Content-Length"] = two
	_, _ = w.Write(okBody)
}

// roundTrip allocates nothing itself.
func (w *wire) roundTrip(head, buf []byte) {
	_, err := w.Write(head)
	testutil.Must(w.t, err)
	if n, err := w.Read(buf); err != nil || string(buf[n-2:n]) != "ok" {
		w.t.Fatalf("got %q and %v", buf[:n], err)
	}
}

func BenchmarkRoundTrip(b *testing.B) {
	for name, f := range map[string]*front{"lane": startLane(b, false, answerOK), "lane under TLS": startLane(b, true, answerOK), "standard": startStandard(b, answerOK)} {
		b.Run(name, func(b *testing.B) {
			w := f.dial()
			head := []byte(typicalHead)
			buf := make([]byte, 1000)
			testutil.Must(b, w.SetDeadline(time.Time{}))
			b.ReportAllocs()
			for b.Loop() {
				w.roundTrip(head, buf)
			}
		})
	}
}

//go:noinline
func deepen(frames int) byte {
	var frame [1 << 10]byte
	frame[frames] = 1
	if frames > 0 {
		return deepen(frames-1) + frame[frames/2]
	}
	return 0
}

// BenchmarkIdleConnection reports the heap and stack of each, after a request that needed a deep stack. The client's end is counted too.
func BenchmarkIdleConnection(b *testing.B) {
	const count = 2000
	inUse := func() float64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return float64(m.HeapAlloc + m.StackInuse)
	}
	for name, secure := range map[string]bool{"plain": false, "TLS": true} {
		b.Run(name, func(b *testing.B) {
			f := startLane(b, secure, func(w http.ResponseWriter, r *http.Request) { deepen(24); answerOK(w, r) })
			before := inUse()
			head := []byte(typicalHead)
			buf := make([]byte, 1000)
			for range count {
				f.dial().roundTrip(head, buf)
			}
			time.Sleep(2 * parkDelay)
			b.ReportMetric((inUse()-before)/count, "B/conn")
			b.ReportMetric(0, "ns/op")
		})
	}
}
