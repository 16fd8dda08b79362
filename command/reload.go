package command

import (
	"net/http"

	"github.com/authd-proxy/authd/command/internal/client"
)

func reloadCommand() command {
	return command{
		name:     "reload",
		synopsis: "Reload one node's config files",
		details:  "This has the same effect as SIGHUP. If the files are rejected, the error is printed.",
		example:  "authd reload -address=http://10.0.0.2:8200",
		remote:   true,
		setup: plain(func(in *invocation) error {
			if _, err := in.client.Do(in.ctx, client.Request{Method: http.MethodPut, Path: "sys/reload", Slow: true}); err != nil {
				return err
			}
			return in.succeed("Reloaded the config files")
		}),
	}
}
