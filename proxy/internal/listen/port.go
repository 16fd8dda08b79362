package listen

import (
	"errors"
	"io/fs"
	"net"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/authd-proxy/authd/internal/observe/logdedup"
	"github.com/authd-proxy/authd/internal/settings"
)

// port is one listening socket. It and its count of connections outlast the servers that reloads put behind it.
type port struct {
	socket net.Listener
	// server takes the new connections. It is nil only until the port is installed.
	server atomic.Pointer[server]
	caps   connCaps
	// closing is closed by close.
	closing chan struct{}
	// stopped is closed once accept has returned.
	stopped chan struct{}
}

func (s *Set) open(l *settings.Listener) (p *port, err error) {
	p = &port{closing: make(chan struct{}), stopped: make(chan struct{})}
	p.caps.changed = make(chan struct{}, 1)
	if s.config.Inherited != nil {
		p.socket = s.config.Inherited(l.Name, l.Address)
		if p.socket != nil {
			return p, nil
		}
	}
	path, unix := l.UnixPath()
	if !unix {
		p.socket, err = net.Listen("tcp", l.Address)
		return p, err
	}
	removeIfStale(path)
	p.socket, err = net.Listen("unix", path)
	if err != nil {
		return nil, err
	}
	if err := setPermissions(l); err != nil {
		return nil, errors.Join(err, p.socket.Close())
	}
	return p, nil
}

// removeIfStale removes the socket of a process that has died, and nothing else.
func removeIfStale(path string) {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != fs.ModeSocket {
		return
	}
	if probe, err := net.DialTimeout("unix", path, time.Second); err == nil {
		_ = probe.Close()
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		_ = os.Remove(path) // if this fails, Listen reports the address as in use
	}
}

func setPermissions(l *settings.Listener) error {
	path, unix := l.UnixPath()
	if !unix {
		return nil
	}
	mode, err := l.Permissions()
	if err != nil {
		return err
	}
	return os.Chmod(path, mode)
}

func (p *port) settings() *settings.Listener { return p.server.Load().settings.Load() }

func (p *port) accept(hold <-chan struct{}) {
	defer close(p.stopped)
	if hold != nil {
		select {
		case <-hold:
		case <-p.closing:
		}
	}
	var errorLog logdedup.Throttle
	for {
		p.awaitRoom()
		socket, err := p.socket.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			// Most likely there are no descriptors left, and some will come free.
			if errorLog.Allow() {
				p.server.Load().logger.Error("cannot accept a connection", "error", err)
			}
			time.Sleep(20 * time.Millisecond)
			continue
		}
		// A reload may have lowered max_connections during Accept.
		p.awaitRoom()
		// A reload may retire the server between Load and the call. It stores the
		// replacement first, so the next try succeeds.
		for !p.server.Load().serveOrRefuse(socket, &p.caps) {
		}
	}
}

// close frees the address, and returns the server once it has been given its last connection.
func (p *port) close() *server {
	_ = p.socket.Close()
	close(p.closing)
	<-p.stopped
	return p.server.Load()
}
