package audit

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestASinkTooSlowForAFullBatchCatchesUp(t *testing.T) {
	t.Parallel()
	var up atomic.Bool
	var got received
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		batch, err := io.ReadAll(r.Body)
		switch {
		case err != nil || !up.Load():
			w.WriteHeader(http.StatusServiceUnavailable)
		case strings.Count(string(batch), "\n") > 15:
			<-r.Context().Done()
		default:
			_, _ = got.Write(batch)
		}
	}))
	t.Cleanup(server.Close)
	const device = "audit \"http\" \"siem\" {\nurl = %q\ntimeout = \"500ms\"\n}"
	dir := t.TempDir()
	l := openLog(t, dir, device, server.URL)
	l.emit(40)
	l.Close() // so that the whole backlog is on disk
	up.Store(true)
	l = openLog(t, dir, device, server.URL)
	l.awaitShipped()
	l.wantComplete(40, got.String())
}

func TestABatchShrinksAtATimeoutAndGrowsAgain(t *testing.T) {
	t.Parallel()
	p := pace{maxLines: maxBatchLines}
	for _, step := range []struct {
		what         string
		times, count int
		err          error
		want         int
	}{
		{"an outage", 9, 800, errors.New("refused"), maxBatchLines},
		{"full batches", 9, maxBatchLines, nil, maxBatchLines},
		{"a timeout", 1, 800, context.DeadlineExceeded, 200},
		{"small batches", 9, 3, nil, 200},
		{"three full batches", 3, 200, nil, 200},
		{"a fourth", 1, 200, nil, 400},
		{"a timeout of one line", 1, 1, context.DeadlineExceeded, 1},
		{"a recovery", 4, 1, nil, 2},
	} {
		for range step.times {
			p.record(step.count, step.err)
		}
		testutil.Equal(t, "the lines after "+step.what, p.maxLines, step.want)
	}
}
