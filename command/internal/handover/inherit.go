// Package handover passes listening sockets to a new authd process, from the
// one that it replaces or from systemd, so that no connection is refused.
//
// In an upgrade the two processes take turns, because only one may hold the data
// directory. They exchange three one-byte messages over a control socket:
//
//	old process (Successor)              new process (Inherited)
//	Start: runs the binary  -----------> Inherit, Take; checks its config
//	                        <- checked - AwaitTurn
//	releases the data directory
//	Proceed                 - proceed -> opens the data directory
//	                        <- serving - ReportServing
//	finishes its requests, exits
//
// If the new process fails before "checked", the old one has given up nothing. If
// it fails later, the old one gets the sockets back with Reclaim.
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
	// socketNamesVariable is the environment variable that lists the sockets' names, in the
	// order of their descriptors. The control socket is firstDescriptor, and they follow it.
	socketNamesVariable = "AUTHD_HANDOVER_V1"
	firstDescriptor     = 3

	msgChecked = 'c'
	msgProceed = 't'
	msgServing = 's'
)

// Inherited is the sockets that a process was given.
type Inherited struct {
	// predecessor is the control socket to the old process. It is nil unless this is an upgrade.
	predecessor *os.File

	// mu guards sockets, which holds those that have not been taken.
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

// Take removes and returns the socket that is bound to address, or returns nil. If the
// address has port 0, it picks the socket on that host that was passed under name.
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

// AwaitTurn tells the predecessor that the config is valid, and waits until the
// predecessor has released the data directory. Call it only if HasPredecessor.
func (in *Inherited) AwaitTurn() error {
	if _, err := in.predecessor.Write([]byte{msgChecked}); err != nil || !receive(in.predecessor, msgProceed) {
		return errors.New("the old process cancelled the upgrade")
	}
	return nil
}

// ReportServing tells the predecessor, if there is one, that it can exit.
func (in *Inherited) ReportServing() {
	if in.predecessor != nil {
		_, _ = in.predecessor.Write([]byte{msgServing}) // fails only if it has already exited
		_ = in.predecessor.Close()
	}
}

// receive reads one message, and reports whether it is want.
func receive(control *os.File, want byte) bool {
	var received [1]byte
	_, err := control.Read(received[:])
	return err == nil && received[0] == want
}
