package command

import (
	"fmt"
	"net/url"
	"slices"

	"github.com/authd-proxy/authd/command/internal/client"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

const fieldsHelp = `Give each field as FIELD=VALUE:
  match.path_prefix=/api/   a nested field
  roles=gold roles=staff    a list: repeat the field for each item
  roles=@roles.txt          a list from a file, with one item on each line
  password=@password.txt    a value from a file, or from standard input with -
  @fields.json              a JSON object of fields, or from standard input with -
`

func writeCommand(f family) command {
	c := f.command("write", "Create or replace one %s", "NAME [FIELD=VALUE...]", f.sample().write)
	c.details = "A field that is left out is reset to its default. To keep such fields, use patch.\n\n"
	if f[0].Singleton {
		c.synopsis = "Change the " + f.sample().noun
		c.details = "A field that is left out keeps its value.\n\n"
	}
	c.details += fieldsHelp + f.describeFields()
	c.setup = f.typed(write)
	return c
}

func write(in *invocation, f family) error {
	if _, err := f.target(in); err != nil {
		return err
	}
	args := in.args
	if !f[0].Singleton {
		args = args[1:]
	}
	body, err := in.parseFields(args, f)
	if err != nil {
		return err
	}
	if f, err = f.forBody(body); err != nil {
		return err
	}
	t, err := f.target(in)
	if err != nil {
		return err
	}
	if _, given := body.Get("type"); !given && t.info.Type != "" {
		body = body.With("type", schema.String(t.info.Type))
	}
	oldPath := in.quotaPath(t)
	answer, err := in.client.Put(in.ctx, t.path, body)
	if err != nil {
		return err
	}
	if path, _ := body.Get("path"); oldPath != "" && path.Kind == schema.Null {
		in.warn(fmt.Sprintf("write replaces the whole quota, so it dropped the path %q and now covers every path; use \"authd quota patch\" to change only some fields", oldPath))
	}
	in.showWriteWarnings(t, answer)
	if t.info.Nested && (in.shared.format == "json" || in.shared.field != "") {
		return in.showFields(answer)
	}
	return in.succeed("Data written to: %s", t.path)
}

// forBody chooses the kind when -type was not given: the one that the body's "type"
// names, or else the first kind with the fewest unknown fields.
func (f family) forBody(body schema.Value) (family, error) {
	if given, _ := body.Get("type"); len(f) > 1 && given.Text != "" {
		chosen, err := f.ofType(given.Text)
		return chosen, schema.Within("type", err)
	}
	best := slices.MinFunc(f, func(a, b policy.KindInfo) int { return countUnknownFields(a, body) - countUnknownFields(b, body) })
	return family{best}, nil
}

// countUnknownFields counts the fields of body that a kind does not have.
func countUnknownFields(info policy.KindInfo, body schema.Value) int {
	for _, spec := range schema.Specs(policy.StructOf(info)) {
		body = body.Without(spec.Name)
	}
	return len(body.Fields)
}

// quotaPath returns a quota's current path, for the warning that a write dropped it.
// It returns "" on any error, since only the warning is lost.
func (in *invocation) quotaPath(t target) string {
	if !policy.IsQuota(t.info.Kind) {
		return ""
	}
	old, err := in.client.Get(in.ctx, t.path, url.Values{"stale": {"true"}})
	if err != nil || old.Text("path") == in.shared.server.Namespace+"/" {
		return ""
	}
	return old.Text("path")
}

// showWriteWarnings prints the warnings in the answer to a write. For a quota it adds the server's reasons why it may
// match no request.
func (in *invocation) showWriteWarnings(t target, answer *client.Answer) {
	in.warn(answer.Warnings...)
	if !policy.IsQuota(t.info.Kind) {
		return
	}
	if stored, err := in.client.Get(in.ctx, t.path, url.Values{"stale": {"true"}, "check": {"true"}}); err == nil {
		in.warn(slices.DeleteFunc(stored.Warnings, func(warning string) bool { return slices.Contains(answer.Warnings, warning) })...)
	}
}
