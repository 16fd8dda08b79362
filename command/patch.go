package command

import (
	"errors"
	"flag"
	"net/http"

	"github.com/authd-proxy/authd/command/internal/client"
)

func patchCommand(f family) command {
	c := f.command("patch", "Change some fields of one %s", "NAME [FIELD=VALUE...]", f.sample().patch)
	c.details = "Fields that are left out keep their values. A list is replaced, not appended to.\n\n" + fieldsHelp + f.describeFields()
	c.setup = func(flags *flag.FlagSet) action {
		var unset repeatedFlag
		flags.Var(&unset, "unset", "Reset this `FIELD` to its default. May be repeated")
		return f.typed(func(in *invocation, f family) error { return patch(in, f, unset) })(flags)
	}
	return c
}

func patch(in *invocation, f family, unset []string) error {
	if len(in.args) == 1 && len(unset) == 0 {
		return errors.New("nothing to change: give FIELD=VALUE or -unset=FIELD")
	}
	body, err := in.parseFields(in.args[1:], f, unset...)
	if err != nil {
		return err
	}
	t, err := f.existing(in)
	if err != nil {
		return err
	}
	answer, err := in.client.Do(in.ctx, client.Request{Method: http.MethodPatch, Path: t.path, Body: body})
	if err != nil {
		return describeNotFound(err, t.path)
	}
	in.showWriteWarnings(t, answer)
	return in.succeed("Data patched at: %s", t.path)
}
