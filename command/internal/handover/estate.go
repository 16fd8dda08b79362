// Package handover passes listening sockets to a new authd process, from the
// one that it replaces or from systemd, so that no connection is refused.
package handover

import (
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
)

// The two processes may be of different releases, so none of this can change.
const (
	// variable lists the names of the sockets, which follow the link to the old process.
	variable        = "AUTHD_HANDOVER_V1"
	firstDescriptor = 3

	// The new process says checked, is told yourTurn, and says serving.
	checked, yourTurn, serving = 'c', 't', 's'
)

// Estate is the sockets that a process was given.
type Estate struct {
	// predecessor is nil unless another authd is waiting to leave.
	predecessor *os.File

	mu      sync.Mutex
	sockets []namedSocket
}

type namedSocket struct {
	name string
	net.Listener
}

// Inherit returns what the process was started with, which may be nothing.
func Inherit() (*Estate, error) {
	e := new(Estate)
	var names []string
	next := firstDescriptor
	if list, found := os.LookupEnv(variable); found {
		names = strings.Fields(list)
		e.predecessor = adopt(next)
		next++
	} else if os.Getenv("LISTEN_PID") == strconv.Itoa(os.Getpid()) {
		count, err := strconv.ParseUint(os.Getenv("LISTEN_FDS"), 10, 10)
		if err != nil {
			return nil, fmt.Errorf("LISTEN_FDS: %w", err)
		}
		names = make([]string, count)
	}
	for i, name := range names {
		file := adopt(next + i)
		if err := errors.Join(e.add(name, file), file.Close()); err != nil {
			return nil, fmt.Errorf("descriptor %d, which this process was given, is not a listening socket: %w", next+i, err)
		}
	}
	return e, nil
}

func adopt(descriptor int) *os.File {
	syscall.CloseOnExec(descriptor)
	return os.NewFile(uintptr(descriptor), "inherited")
}

func (e *Estate) add(name string, file *os.File) error {
	socket, err := net.FileListener(file)
	if err == nil {
		e.sockets = append(e.sockets, namedSocket{name, socket})
	}
	return err
}

// IsEmpty reports whether there is no socket left to take.
func (e *Estate) IsEmpty() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return len(e.sockets) == 0
}

// Take returns the socket that is bound to address, or nil. The name decides only where the port is 0.
func (e *Estate) Take(name, address string) net.Listener {
	e.mu.Lock()
	defer e.mu.Unlock()
	i := slices.IndexFunc(e.sockets, func(s namedSocket) bool { return s.serves(name, address) })
	if i < 0 {
		return nil
	}
	taken := e.sockets[i].Listener
	e.sockets = slices.Delete(e.sockets, i, i+1)
	return taken
}

func (s namedSocket) serves(name, address string) bool {
	bound, isTCP := s.Addr().(*net.TCPAddr)
	if !isTCP {
		return address == "unix://"+s.Addr().String()
	}
	wanted, err := net.ResolveTCPAddr("tcp", address)
	if err != nil {
		return false
	}
	sameHost := wanted.IP.Equal(bound.IP) || (bound.IP.IsUnspecified() && (wanted.IP == nil || wanted.IP.IsUnspecified()))
	return sameHost && (wanted.Port == bound.Port || (wanted.Port == 0 && name == s.name))
}

// CloseRest closes the sockets that were not taken, and returns their addresses.
func (e *Estate) CloseRest() (addresses []string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, s := range e.sockets {
		addresses = append(addresses, s.Addr().String())
		_ = s.Close()
	}
	e.sockets = nil
	return addresses
}

// HasPredecessor reports whether this process replaces another.
func (e *Estate) HasPredecessor() bool { return e.predecessor != nil }

// AwaitTurn tells the predecessor that the config is good, and waits until it has let go of the data folder.
func (e *Estate) AwaitTurn() error {
	if _, err := e.predecessor.Write([]byte{checked}); err != nil || !hears(e.predecessor, yourTurn) {
		return errors.New("the old process has called the upgrade off")
	}
	return nil
}

// Serving tells the predecessor, if there is one, that it can leave.
func (e *Estate) Serving() {
	if e.predecessor != nil {
		_, _ = e.predecessor.Write([]byte{serving}) // if it has gone already, so much the better
		_ = e.predecessor.Close()
	}
}

func hears(link *os.File, word byte) bool {
	var heard [1]byte
	_, err := link.Read(heard[:])
	return err == nil && heard[0] == word
}
