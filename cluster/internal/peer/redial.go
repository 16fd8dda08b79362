package peer

import (
	"context"
	"net"
	"time"
)

// redialInterval is just under TCP's first retransmission of a SYN, at 1 s.
const redialInterval = 900 * time.Millisecond

// connect opens a TCP connection. While no attempt has ended, it starts another
// every redialInterval, which avoids the kernel's growing waits: the connection
// is back within a second of the network's return. It does not give up the
// earlier attempts, which may only be slow. ctx must have a deadline.
func connect(ctx context.Context, address string) (net.Conn, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type result struct {
		socket net.Conn
		err    error
	}
	first := make(chan result)
	returned := make(chan struct{})
	defer close(returned)
	attempt := func() {
		socket, err := new(net.Dialer).DialContext(ctx, "tcp", address)
		select {
		case first <- result{socket, err}:
		case <-returned:
			if err == nil {
				_ = socket.Close()
			}
		}
	}
	for {
		go attempt()
		select {
		case r := <-first:
			return r.socket, r.err
		case <-time.After(redialInterval):
		}
	}
}
