package command

import (
	"errors"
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
			args = append(args, argumentsOf(name, f.Value)...)
		}
	})
	// With -policy="$UNSET", a token would get all of its parent's rights.
	for _, name := range []string{"policy", "ttl", "roles", "namespace", "allowed_roles"} {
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

// argumentsOf returns the FIELD=VALUE arguments that a flag for the field called name stands for.
func argumentsOf(name string, value flag.Value) (args []string) {
	switch given := value.(type) {
	case *listFlag:
		for _, item := range *given {
			args = append(args, name+"="+item)
		}
	case *pairsFlag:
		for _, pair := range *given {
			args = append(args, name+"."+pair)
		}
	default:
		args = []string{name + "=" + value.String()}
	}
	return args
}

// listFlag is a flag that may be repeated, and whose values may be separated by commas.
type listFlag []string

func (l *listFlag) String() string { return strings.Join(*l, ",") }

func (l *listFlag) Set(text string) error {
	for item := range strings.SplitSeq(text, ",") {
		*l = append(*l, strings.TrimSpace(item))
	}
	return nil
}

// pairsFlag is a flag that is repeated for each NAME=VALUE.
type pairsFlag []string

func (p *pairsFlag) String() string { return strings.Join(*p, " ") }

func (p *pairsFlag) Set(text string) error {
	if name, _, found := strings.Cut(text, "="); !found || name == "" {
		return errors.New("expected NAME=VALUE")
	}
	*p = append(*p, text)
	return nil
}
