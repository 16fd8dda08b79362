package peer

import (
	"context"
	"errors"
	"net"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestOnlyAHandshakeThatComputesHoldsATurn(t *testing.T) {
	var others []*turnSocket
	for range cap(handshakeTurns) - 1 {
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
