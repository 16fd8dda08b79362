//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/authd-proxy/authd/internal/ctxtime"
)

// lab is one job's directory and processes.
type lab struct {
	options
	*report
	ctx       context.Context
	proxyCore int
	dir       string
	backend   string
	started   []*process
	addresses []string
}

// failure is the panic value that aborts a job. Only runJob handles it, since any error spoils a measurement.
type failure struct{ error }

func check(err error) {
	if err != nil {
		panic(failure{err})
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func failf(format string, args ...any) { check(fmt.Errorf(format, args...)) }

func (l *lab) runJob(job func(*lab)) (err error) {
	l.dir, err = os.MkdirTemp("", "authd-bench-")
	if err != nil {
		return err
	}
	defer func() {
		stop(l.started)
		switch cause := recover().(type) {
		case nil:
			err = os.RemoveAll(l.dir)
		case failure:
			err = fmt.Errorf("%w (the logs are in %s)", cause.error, l.dir)
		default:
			panic(cause)
		}
	}()
	l.startBackend()
	job(l)
	return nil
}

// pinToLoadCore confines this process and its children to one core, and returns another for the proxies.
func pinToLoadCore() (proxyCore int, err error) {
	var allowed, load unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil {
		return 0, err
	}
	if allowed.Count() < 2 {
		return 0, errors.New("two cores are needed")
	}
	var cores []int
	for core := 0; len(cores) < allowed.Count(); core++ {
		if allowed.IsSet(core) {
			cores = append(cores, core)
		}
	}
	load.Set(cores[0])
	threads, err := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		id, _ := strconv.Atoi(thread.Name())
		err = errors.Join(err, unix.SchedSetaffinity(id, &load))
	}
	return cores[len(cores)-1], err
}

// write puts text in a new file of the lab.
func (l *lab) write(pattern, text string) (path string) {
	file := must(os.CreateTemp(l.dir, pattern))
	must(file.WriteString(text))
	check(file.Close())
	return file.Name()
}

func (l *lab) freeAddress() string {
	for {
		listener := must(net.Listen("tcp", "127.0.0.1:0"))
		check(listener.Close())
		if address := listener.Addr().String(); !slices.Contains(l.addresses, address) {
			l.addresses = append(l.addresses, address)
			return address
		}
	}
}

func (l *lab) await(what string, done func() bool) {
	for deadline := time.Now().Add(time.Minute); !done(); l.pause(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			failf("gave up waiting for %s", what)
		}
	}
}

func (l *lab) pause(d time.Duration) {
	if !ctxtime.Sleep(l.ctx, d) {
		check(l.ctx.Err())
	}
}

// process is a server that the lab has started.
type process struct{ cmd *exec.Cmd }

// start runs a server on the load's core.
func (l *lab) start(program string, args ...string) *process {
	log := must(os.CreateTemp(l.dir, "*.log"))
	defer func() { check(log.Close()) }()
	cmd := exec.Command(findProgram(program), args...)
	cmd.Stdout = log
	cmd.Stderr = log
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	check(cmd.Start())
	p := &process{cmd}
	l.started = append(l.started, p)
	return p
}

func (l *lab) startProxy(program string, args ...string) *process {
	return l.start("taskset", append([]string{"-c", strconv.Itoa(l.proxyCore), findProgram(program)}, args...)...)
}

// findProgram also looks in /usr/sbin, which is not on a Debian user's path.
func findProgram(program string) string {
	for _, name := range []string{program, filepath.Join("/usr/sbin", program)} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	failf("%s is missing; on Debian, install haproxy, nginx, victoria-metrics and wrk", program)
	return ""
}

func stop(processes []*process) {
	for _, p := range processes {
		_ = p.cmd.Process.Kill() // it may have been stopped already
		_ = p.cmd.Wait()
	}
}

// cpu is the time that all the threads have run, in the kernel too.
func (p *process) cpu() time.Duration {
	const schedulerClock = 2
	var t unix.Timespec
	check(unix.ClockGettime(int32(^p.cmd.Process.Pid<<3|schedulerClock), &t))
	return time.Duration(t.Nano())
}

// resident returns the anonymous resident memory, which excludes the pages of the executable.
func (p *process) resident() (bytes float64) {
	status := must(os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid)))
	return 1024 * numberAfter(string(status), "RssAnon:")
}

// wholeResident returns a line of the process's status, such as "VmRSS:", which includes the pages of mapped files.
func (p *process) wholeResident(label string) (bytes float64) {
	status := must(os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid)))
	return 1024 * numberAfter(string(status), label)
}
