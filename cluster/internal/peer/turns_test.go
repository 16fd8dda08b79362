package peer

import (
	"context"
	"errors"
	"net"
	"runtime"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestOnlyAHandshakeThatComputesHoldsATurn(t *testing.T) {
	var others []*turnSocket
	for range max(1, runtime.GOMAXPROCS(0)/2) - 1 {
		other := &turnSocket{handshake: t.Context()}
		testutil.Must(t, other.takeTurn())
		others = append(others, other)
	}
	near, far := net.Pipe()
	ctx, cancel := context.WithCancel(t.Context())
	waiting := &turnSocket{Conn: near, handshake: ctx}
	testutil.Must(t, waiting.takeTurn())
	read := make(chan error)
	go func() {
		_, err := waiting.Read(make([]byte, 1))
		read <- err
	}()

	// The last turn is free only while waiting reads.
	patient, stop := context.WithTimeout(t.Context(), testutil.Timeout)
	defer stop()
	last := &turnSocket{handshake: patient}
	testutil.Must(t, last.takeTurn())
	others = append(others, last)

	_, err := far.Write([]byte{1})
	testutil.Must(t, err)
	cancel()
	if err := <-read; !errors.Is(err, context.Canceled) {
		t.Errorf("a read with no turn free gave %v, want it to wait until the handshake is cancelled", err)
	}
	for _, socket := range append(others, waiting) {
		socket.endHandshake()
	}
}

func TestTheFurthestHandshakeGoesFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := &turnQueue{}
		impatient, cancel := context.WithCancel(t.Context())
		var order []int
		for i, progress := range []int{dialing, answered, accepting, answered, answered} {
			ctx := t.Context()
			if i == 3 {
				ctx = impatient
			}
			go func() {
				if q.take(ctx, progress) == nil {
					order = append(order, i)
					q.giveUp()
				}
			}()
			synctest.Wait()
		}
		cancel()
		synctest.Wait()
		q.giveUp()
		synctest.Wait()
		if !slices.Equal(order, []int{1, 4, 2, 0}) || q.free != 1 {
			t.Errorf("the order was %v, and %d turns are free", order, q.free)
		}
	})
}
