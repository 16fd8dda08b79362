package command

import (
	"errors"
	"flag"
	"fmt"
	"math"
	"net/http"
	"strconv"
	"syscall"

	"github.com/authd-proxy/authd/command/internal/client"
	"github.com/authd-proxy/authd/command/internal/reloadsock"
)

func reloadCommand() command {
	return command{
		name:     "reload",
		synopsis: "Reload one node's config files",
		details: `This has the same effect as SIGHUP. If the files are rejected, the error is printed.
With -pid, root or the node's own user needs no address and no token.`,
		example: "authd reload -address=http://10.0.0.2:8200\nauthd reload -pid=1234",
		remote:  true,
		setup: func(flags *flag.FlagSet) action {
			var pid int
			flags.Func("pid", "Reload the node on this machine with the process id `PID`, without the admin API", func(text string) (err error) {
				pid, err = strconv.Atoi(text)
				// To kill(2), 0 and the negative numbers mean whole groups of processes.
				if err != nil || pid <= 0 || pid > math.MaxInt32 {
					return errors.New("it must be a process id")
				}
				return nil
			})
			return func(in *invocation) error {
				if pid != 0 {
					return reloadProcess(in, pid)
				}
				if _, err := in.client.Do(in.ctx, client.Request{Method: http.MethodPut, Path: "sys/reload", Slow: true}); err != nil {
					return err
				}
				return in.succeed("Reloaded the config files")
			}
		},
	}
}

// reloadProcess falls back on SIGHUP, because a new package's unit may have to reload a node of release 0.1.
func reloadProcess(in *invocation, pid int) error {
	err := reloadsock.Call(in.ctx, pid)
	if err == nil {
		return in.succeed("Reloaded the config files")
	}
	if !errors.Is(err, reloadsock.ErrNoSocket) {
		return serverError{err}
	}
	if err := syscall.Kill(pid, syscall.SIGHUP); err != nil {
		return fmt.Errorf("process %d: %w", pid, err)
	}
	in.warn(fmt.Sprintf("sent SIGHUP, since %v; see the node's log", err))
	return nil
}
