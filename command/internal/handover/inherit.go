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
	// socketNamesVariable lists the names of the sockets, which follow the link to the old process.
	socketNamesVariable = "AUTHD_HANDOVER_V1"
	firstDescriptor     = 3

	// The new process says checked, is told yourTurn, and says serving.
	msgChecked, msgProceed, msgServing = 'c', 't', 's'
)

// Inherited is the sockets that a process was given.
type Inherited struct {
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
func Inherit() (*Inherited, error) {
	in := new(Inherited)
	var names []string
	next := firstDescriptor
	if list, found := os.LookupEnv(socketNamesVariable); found {
		names = strings.Fields(list)
		in.predecessor = openDescriptor(next)
		next++
	} else if os.Getenv("LISTEN_PID") == strconv.Itoa(os.Getpid()) {
		count, err := strconv.ParseUint(os.Getenv("LISTEN_FDS"), 10, 10)
		if err != nil {
			return nil, fmt.Errorf("LISTEN_FDS: %w", err)
		}
		names = make([]string, count)
	}
	for i, name := range names {
		file := openDescriptor(next + i)
		if err := errors.Join(in.add(name, file), file.Close()); err != nil {
			return nil, fmt.Errorf("descriptor %d, which this process was given, is not a listening socket: %w", next+i, err)
		}
	}
	return in, nil
}

func openDescriptor(descriptor int) *os.File {
	syscall.CloseOnExec(descriptor)
	return os.NewFile(uintptr(descriptor), "inherited")
}

func (in *Inherited) add(name string, file *os.File) error {
	socket, err := net.FileListener(file)
	if err == nil {
		in.sockets = append(in.sockets, namedSocket{name, socket})
	}
	return err
}

// IsEmpty reports whether there is no socket left to take.
func (in *Inherited) IsEmpty() bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	return len(in.sockets) == 0
}

// Take returns the socket that is bound to address, or nil. The name decides only where the port is 0.
func (in *Inherited) Take(name, address string) net.Listener {
	in.mu.Lock()
	defer in.mu.Unlock()
	i := slices.IndexFunc(in.sockets, func(s namedSocket) bool { return s.matches(name, address) })
	if i < 0 {
		return nil
	}
	taken := in.sockets[i].Listener
	in.sockets = slices.Delete(in.sockets, i, i+1)
	return taken
}

func (s namedSocket) matches(name, address string) bool {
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

// CloseUnused closes the sockets that were not taken, and returns their addresses.
func (in *Inherited) CloseUnused() (addresses []string) {
	in.mu.Lock()
	defer in.mu.Unlock()
	for _, s := range in.sockets {
		addresses = append(addresses, s.Addr().String())
		_ = s.Close()
	}
	in.sockets = nil
	return addresses
}

// HasPredecessor reports whether this process replaces another.
func (in *Inherited) HasPredecessor() bool { return in.predecessor != nil }

// AwaitTurn tells the predecessor that the config is good, and waits until it has let go of the data folder.
func (in *Inherited) AwaitTurn() error {
	if _, err := in.predecessor.Write([]byte{msgChecked}); err != nil || !receive(in.predecessor, msgProceed) {
		return errors.New("the old process has called the upgrade off")
	}
	return nil
}

// ReportServing tells the predecessor, if there is one, that it can leave.
func (in *Inherited) ReportServing() {
	if in.predecessor != nil {
		_, _ = in.predecessor.Write([]byte{msgServing}) // if it has gone already, so much the better
		_ = in.predecessor.Close()
	}
}

func receive(control *os.File, want byte) bool {
	var received [1]byte
	_, err := control.Read(received[:])
	return err == nil && received[0] == want
}
