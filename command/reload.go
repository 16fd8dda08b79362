package command

import (
	"net/http"

	"github.com/authd-proxy/authd/command/internal/client"
)

func reloadCommand() command {
	return command{
		name:     "reload",
		synopsis: "Make one node read its config files again",
		details:  "It does what SIGHUP does, and says why if the files are refused.",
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
