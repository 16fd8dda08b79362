package command

import (
	"net/http"

	"github.com/authd-proxy/authd/command/internal/client"
)

func deleteCommand(f family) command {
	c := f.command("delete", "Delete one %s", "NAME", "")
	c.details = "It is no error if there is none. One that another object uses is not deleted."
	c.setup = f.typed(func(in *invocation, f family) error {
		t, found, err := f.locate(in)
		if found && err == nil {
			_, err = in.client.Do(in.ctx, client.Request{Method: http.MethodDelete, Path: t.path})
		}
		if err != nil {
			return err
		}
		return in.succeed("Data deleted (if it existed) at: %s", t.path)
	})
	return c
}
