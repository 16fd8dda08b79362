package command

import (
	"runtime"

	"github.com/authd-proxy/authd/internal/version"
)

func versionCommand() command {
	return command{
		name:     "version",
		synopsis: "Print this binary's version",
		details:  "For the version of a running node, use \"authd status\".",
		example:  "authd version",
		setup: plain(func(in *invocation) error {
			in.printf("authd v%s (commit %s, %s, %s/%s)", version.Number(), version.Commit(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
			return nil
		}),
	}
}
