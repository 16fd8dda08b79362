package front_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/netip"
	"net/textproto"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/proxy/internal/front"
)

func TestRequestIsDescribed(t *testing.T) {
	forEachFront(t, func(s *session) {
		s.serve(func(c *front.Client, r *http.Request) {
			peer, _ := netip.ParseAddrPort(r.RemoteAddr)
			body, _ := io.ReadAll(r.Body)
			_ = c.Send(fmt.Appendln(nil, peer.Addr(), r.Host, r.ContentLength, r.TLS != nil, string(body)), false)
		})
		r := s.newRequest(http.MethodPost, strings.NewReader("hello"))
		r.Host = "gateway.test"
		testutil.Equal(s, "the request", s.readAll(s.do(r).Body), "127.0.0.1 gateway.test 5 false hello\n")
	})
}

func TestFlushedPartsArriveBeforeTheHandlerReturns(t *testing.T) {
	forEachFront(t, func(s *session) {
		parts := make(chan string, 1)
		s.serve(func(c *front.Client, _ *http.Request) {
			_ = c.Send(nil, true)
			for part := range parts {
				_ = c.Send([]byte(part), true)
			}
		})
		body := s.get().Body
		for _, part := range []string{"one", "two"} {
			parts <- part
			s.expect(body, part)
		}
		close(parts)
		testutil.Equal(s, "the rest", s.readAll(body), "")
	})
}

func TestAbortBeforeTheHeadGivesNoResponse(t *testing.T) {
	forEachFront(t, func(s *session) {
		s.serve(func(*front.Client, *http.Request) { front.Abort() })
		response, err := s.client.Do(s.newRequest(http.MethodGet, nil))
		if err == nil {
			_ = response.Body.Close()
		}
		s.isBrokenOff(err)
	})
}

func TestAbortBreaksTheBodyOff(t *testing.T) {
	forEachFront(t, func(s *session) {
		received := make(chan struct{})
		s.serve(func(c *front.Client, _ *http.Request) {
			_ = c.Send([]byte("part"), true)
			<-received
			front.Abort()
		})
		body := s.get().Body
		s.expect(body, "part")
		close(received)
		_, err := io.ReadAll(body)
		s.isBrokenOff(err)
	})
}

// isBrokenOff fails unless err came from the front, and not from the test's own timeout.
func (s *session) isBrokenOff(err error) {
	s.Helper()
	if err == nil || errors.Is(err, context.DeadlineExceeded) {
		s.Errorf("the error is %v, want a closed connection or a reset stream", err)
	}
}

func TestRelayedHeadGainsNoContentType(t *testing.T) {
	forEachFront(t, func(s *session) {
		s.serve(func(c *front.Client, _ *http.Request) {
			c.RelayHead(http.StatusCreated)
			_ = c.Send([]byte("<html></html>"), false)
		})
		response := s.get()
		testutil.Equal(s, "the response", fmt.Sprintln(response.StatusCode, response.Header["Content-Type"], s.readAll(response.Body)), "201 [] <html></html>\n")
	})
}

func TestInformLeavesTheFinalHeaderAlone(t *testing.T) {
	forEachFront(t, func(s *session) {
		s.serve(func(c *front.Client, _ *http.Request) {
			c.Header().Set("X-Final", "yes")
			c.Inform(http.StatusEarlyHints, http.Header{"Link": {"</a.css>"}})
			c.RelayHead(http.StatusOK)
		})
		var heads []string
		note := func(status int, header textproto.MIMEHeader) error {
			heads = append(heads, fmt.Sprint(status, header["Link"], header["X-Final"]))
			return nil
		}
		r := s.newRequest(http.MethodGet, nil)
		response := s.do(r.WithContext(httptrace.WithClientTrace(r.Context(), &httptrace.ClientTrace{Got1xxResponse: note})))
		_ = note(response.StatusCode, textproto.MIMEHeader(response.Header))
		testutil.Equal(s, "the heads", strings.Join(heads, ", "), "103 [</a.css>] [], 200 [] [yes]")
	})
}

func TestAnnouncedTrailersFollowABodyOfKnownLength(t *testing.T) {
	forEachFront(t, func(s *session) {
		s.serve(func(c *front.Client, _ *http.Request) {
			c.Header().Set("Content-Length", "4")
			c.Header().Set("X-Omitted", "from the head")
			c.AnnounceTrailer("X-Sum")
			c.AnnounceTrailer("X-Omitted")
			c.RelayHead(http.StatusOK)
			_ = c.Send([]byte("body"), false)
			c.SetTrailer("X-Sum", []string{"7"})
			c.SetTrailer("X-Omitted", nil)
		})
		response := s.get()
		testutil.Equal(s, "the body", s.readAll(response.Body), "body")
		testutil.Equal(s, "the trailers", fmt.Sprint(response.Trailer["X-Sum"], response.Trailer["X-Omitted"]), "[7] []")
	})
}

func TestUnannouncedTrailersFollowAStream(t *testing.T) {
	forEachFront(t, func(s *session) {
		s.serve(func(c *front.Client, _ *http.Request) {
			_ = c.Send([]byte("body"), true)
			c.SetTrailer("Grpc-Status", []string{"0"})
		})
		response := s.get()
		testutil.Equal(s, "the body", s.readAll(response.Body), "body")
		testutil.Equal(s, "the trailer", response.Trailer.Get("Grpc-Status"), "0")
	})
}

func TestSendFailsIfTheClientStopsReading(t *testing.T) {
	forEachFront(t, func(s *session) {
		failed := make(chan error, 1)
		s.sendTimeout = 50 * time.Millisecond
		s.serve(func(c *front.Client, _ *http.Request) {
			// The head goes out under no deadline, so that the client always gets it.
			err := c.FlushError()
			for part := make([]byte, 32<<10); err == nil; {
				err = c.Send(part, true)
			}
			failed <- err
		})
		response := s.get()
		_ = receive(s, "Send to fail", failed)
		testutil.Equal(s, "the client's own timeout", response.Request.Context().Err(), nil)
	})
}

func TestReadDeadlineInterruptsTheBody(t *testing.T) {
	forEachFront(t, func(s *session) {
		failed := make(chan error, 1)
		s.serve(func(c *front.Client, r *http.Request) {
			_ = c.EnableFullDuplex()
			_ = c.Send(nil, true)
			read := make(chan error)
			go func() {
				_, err := io.ReadAll(r.Body)
				read <- err
			}()
			_ = c.SetReadDeadline(time.Now().Add(10 * time.Millisecond))
			failed <- <-read
		})
		r, _ := s.newUpload(10)
		s.do(r)
		if err := receive(s, "the read to fail", failed); !errors.Is(err, os.ErrDeadlineExceeded) {
			s.Errorf("the read gave %v, want %v", err, os.ErrDeadlineExceeded)
		}
	})
}

func TestBodiesFlowBothWaysAtOnce(t *testing.T) {
	forEachFront(t, func(s *session) {
		s.serve(func(c *front.Client, r *http.Request) {
			testutil.Equal(s, "the error of EnableFullDuplex", c.EnableFullDuplex(), nil)
			_ = c.Send(nil, true)
			part := make([]byte, 3)
			for range 2 {
				n, _ := io.ReadFull(r.Body, part)
				_ = c.Send(part[:n], true)
			}
		})
		// The upload is left unfinished, so both parts are echoed while the request's body is still open.
		r, upload := s.newUpload(9)
		body := s.do(r).Body
		for _, part := range []string{"one", "two"} {
			_, err := io.WriteString(upload, part)
			testutil.Must(s, err)
			s.expect(body, part)
		}
	})
}

func TestContextEndsWhenTheClientLeaves(t *testing.T) {
	forEachFront(t, func(s *session) {
		ended := make(chan error, 1)
		s.serve(func(c *front.Client, r *http.Request) {
			_ = c.Send(nil, true)
			<-r.Context().Done()
			ended <- r.Context().Err()
		})
		testutil.Must(s, s.get().Body.Close())
		testutil.Equal(s, "the context's error", receive(s, "the context to end", ended), context.Canceled)
	})
}

func TestCloseAfterResponseEndsOnlyHTTP1Connections(t *testing.T) {
	forEachFront(t, func(s *session) {
		s.serve(func(c *front.Client, r *http.Request) {
			c.CloseAfterResponse()
			_ = c.Send([]byte(r.RemoteAddr), false)
		})
		first := s.readAll(s.get().Body)
		second := s.readAll(s.get().Body)
		testutil.Equal(s, "whether the connection was reused", first == second, s.protoMajor == 2)
	})
}

func TestUpgradeCanBeHijacked(t *testing.T) {
	forEachFront(t, func(s *session) {
		if s.protoMajor != 1 {
			s.Skip("only HTTP/1.1 has upgrades")
		}
		s.serve(func(c *front.Client, _ *http.Request) {
			conn, buffered, err := c.Hijack()
			if err != nil {
				s.Error(err)
				return
			}
			defer func() { _ = conn.Close() }()
			_, _ = io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: echo\r\n\r\n")
			_, _ = io.CopyN(conn, buffered, 4)
		})
		r := s.newRequest(http.MethodGet, nil)
		r.Header = http.Header{"Connection": {"Upgrade"}, "Upgrade": {"echo"}}
		tunnel := s.do(r).Body.(io.ReadWriter)
		_, err := io.WriteString(tunnel, "ping")
		testutil.Must(s, err)
		testutil.Equal(s, "the echo", s.readAll(tunnel), "ping")
	})
}
