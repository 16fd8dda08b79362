package command

import (
	"fmt"
	"net/http"

	"github.com/authd-proxy/authd/command/internal/client"
	"github.com/authd-proxy/authd/internal/schema"
)

func deleteCommand(f family) command {
	c := f.command("delete", "Delete one %s", "NAME", "")
	c.details = "Deleting an object that does not exist succeeds, with a warning. Deleting one\nthat another object still uses is refused."
	c.setup = f.typed(deleteObject)
	return c
}

func deleteObject(in *invocation, f family) error {
	t, found, err := f.locate(in)
	if err != nil {
		return err
	}
	if found {
		_, readErr := in.client.Get(in.ctx, t.path, nil)
		// The delete is sent even so: a stale read may miss a new object, and the token's policy must be checked.
		if _, err := in.client.Do(in.ctx, client.Request{Method: http.MethodDelete, Path: t.path}); err != nil {
			return err
		}
		found = !client.IsMissing(readErr)
	}
	if !found {
		var names []string
		for _, info := range f {
			listed, _ := in.listKind(info, false) // without a list, only the suggestion is lost
			names = append(names, listed.Keys...)
		}
		in.warn(fmt.Sprintf("there is no %s %q, so nothing was deleted%s", f.sample().noun, in.args[0], schema.Suggest(in.args[0], names)))
	}
	return in.succeed("Data deleted (if it existed) at: %s", t.path)
}
