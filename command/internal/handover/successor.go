package handover

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// checkTimeout bounds the new process's check of its config, and startTimeout its start.
const checkTimeout, startTimeout = time.Minute, 2 * time.Minute

// Successor is a process that is to take this one's place.
type Successor struct {
	process *exec.Cmd
	control *os.File
	// copies holds a duplicate of each socket, by name. They keep the ports open even
	// when this process has closed its listeners and the new process has died.
	copies map[string]*os.File
}

// Start runs the binary that os.Args[0] names, with the same arguments and copies of
// sockets, and with env added to its environment. It returns once the new process has checked its config.
func Start(ctx context.Context, sockets map[string]net.Listener, env ...string) (*Successor, error) {
	if os.Getpid() == 1 {
		return nil, errors.New("authd is PID 1, so its container would stop when it exits; replace the container instead")
	}
	s := &Successor{copies: map[string]*os.File{}}
	err := s.launch(sockets, env)
	if err == nil {
		err = s.await(ctx, msgChecked, checkTimeout)
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	for _, socket := range sockets {
		if named, ok := socket.(*net.UnixListener); ok {
			named.SetUnlinkOnClose(false)
		}
	}
	return s, nil
}

func (s *Successor) launch(sockets map[string]net.Listener, env []string) error {
	childEnd, err := s.openControl()
	if err != nil {
		return err
	}
	defer func() { _ = childEnd.Close() }()
	// Use the name, not os.Executable: an upgrade may have pointed a symlink at the new binary.
	s.process = exec.Command(os.Args[0], os.Args[1:]...)
	s.process.Stdout = os.Stdout
	s.process.Stderr = os.Stderr
	s.process.ExtraFiles = []*os.File{childEnd}
	var names []string
	for name, socket := range sockets {
		file, err := duplicate(socket)
		if err != nil {
			return err
		}
		s.copies[name] = file
		s.process.ExtraFiles = append(s.process.ExtraFiles, file)
		names = append(names, name)
	}
	s.process.Env = append(os.Environ(), socketNamesVariable+"="+strings.Join(names, " "))
	s.process.Env = append(s.process.Env, env...)
	return s.process.Start()
}

func (s *Successor) openControl() (childEnd *os.File, err error) {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM, 0)
	if err != nil {
		return nil, err
	}
	unix.CloseOnExec(ends[0])
	unix.CloseOnExec(ends[1])
	s.control = os.NewFile(uintptr(ends[0]), "successor")
	return os.NewFile(uintptr(ends[1]), "predecessor"), nil
}

// duplicate avoids the socket's File method: starting a process with that file
// would make the socket itself blocking, and Close could no longer end an Accept.
func duplicate(socket net.Listener) (*os.File, error) {
	raw, err := socket.(syscall.Conn).SyscallConn()
	if err != nil {
		return nil, err
	}
	var descriptor int
	if failed := raw.Control(func(fd uintptr) { descriptor, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) }); failed != nil || err != nil {
		return nil, errors.Join(failed, err)
	}
	return os.NewFile(uintptr(descriptor), "socket"), nil
}

// await waits for the message want. On any failure, the new process has exited by the time await returns.
func (s *Successor) await(ctx context.Context, want byte, timeout time.Duration) error {
	received := make(chan bool, 1)
	go func() { received <- receive(s.control, want) }()
	var err error
	select {
	case ok := <-received:
		if ok {
			return nil
		}
		// The process closed the control socket, so it is exiting. Give it time to print its error.
		defer time.AfterFunc(5*time.Second, func() { _ = s.process.Process.Kill() }).Stop()
		_ = s.process.Wait()
		return fmt.Errorf("the new process ended with %s", s.process.ProcessState)
	case <-ctx.Done():
		err = ctx.Err()
	case <-time.After(timeout):
		err = fmt.Errorf("the new process did not answer within %s", timeout)
	}
	_ = s.process.Process.Kill() // it may have just exited
	_ = s.process.Wait()
	return err
}

// Proceed tells the new process that the data directory is free, and waits until it
// serves. After an error, the new process is no longer running.
func (s *Successor) Proceed(ctx context.Context) error {
	_, _ = s.control.Write([]byte{msgProceed}) // await finds out if it has died
	return s.await(ctx, msgServing, startTimeout)
}

// PID returns the id of the new process.
func (s *Successor) PID() int { return s.process.Process.Pid }

// Reclaim returns the sockets, for this process to serve again after Proceed has failed.
func (s *Successor) Reclaim() (*Inherited, error) {
	in := new(Inherited)
	for name, file := range s.copies {
		if err := in.add(name, file); err != nil {
			return nil, err
		}
	}
	return in, nil
}

// Close closes the control socket and this process's copies of the sockets.
func (s *Successor) Close() {
	_ = s.control.Close()
	for _, file := range s.copies {
		_ = file.Close()
	}
}
