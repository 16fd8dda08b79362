package command

import (
	"net/http"

	"github.com/authd-proxy/authd/command/internal/client"
)

func deleteCommand(f family) command {
	c := f.command("delete", "Delete one %s", "NAME", "")
	c.details = "Deleting an object that does not exist succeeds. Deleting one that another object\nstill uses is refused."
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
