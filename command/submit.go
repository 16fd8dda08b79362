package command

import (
	"flag"
	"fmt"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/command/internal/client"
)

// submit writes the named fields to path, and shows the answer. Each may come
// from the flag of its name or as FIELD=VALUE, and the first as a bare argument.
func (in *invocation) submit(path string, flags *flag.FlagSet, names ...string) error {
	answer, err := in.send(path, flags, names...)
	if err != nil {
		return err
	}
	return in.showFields(answer)
}

func (in *invocation) send(path string, flags *flag.FlagSet, names ...string) (*client.Answer, error) {
	args := slices.Clone(in.args)
	if len(args) > 0 && !strings.Contains(args[0], "=") && !isSource(args[0]) {
		args[0] = names[0] + "=" + args[0]
	}
	flags.Visit(func(f *flag.Flag) {
		if name := strings.ReplaceAll(f.Name, "-", "_"); slices.Contains(names, name) {
			args = append(args, name+"="+f.Value.String())
		}
	})
	// With -policy="$UNSET", a token would get all of its parent's rights.
	for _, name := range []string{"policy", "ttl"} {
		if slices.Contains(args, name+"=") {
			return nil, fmt.Errorf("%s is empty; leave it out to get the default", name)
		}
	}
	body, err := in.parseFields(args, nil)
	if err != nil {
		return nil, err
	}
	return in.client.Put(in.ctx, path, body)
}
