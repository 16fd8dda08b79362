package command

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/command/internal/client"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

// family is the kinds that share an HCL block, and so a command. -type picks among them.
type family []policy.KindInfo

func families() []family {
	var all []family
	for _, info := range policy.Kinds() {
		if i := slices.IndexFunc(all, func(f family) bool { return f[0].Block == info.Block }); i >= 0 {
			all[i] = append(all[i], info)
		} else if info.Block != "" && info.Path != "" {
			all = append(all, family{info})
		}
	}
	return all
}

func quotaFamily() family {
	all := families()
	return all[slices.IndexFunc(all, func(f family) bool { return policy.IsQuota(f[0].Kind) })]
}

func objectCommands() []command {
	var all []command
	for _, f := range families() {
		all = append(all, writeCommand(f), readCommand(f))
		if !f[0].Singleton {
			all = append(all, patchCommand(f), listCommand(f), deleteCommand(f))
		}
	}
	return all
}

// sample holds the words and arguments for the examples in a family's help.
type sample struct{ noun, name, write, patch string }

var samples = map[string]sample{
	"namespace":    {"namespace", "acme", "custom_metadata.owner=billing", "custom_metadata.tier=gold"},
	"backend":      {"backend", "api", "urls=http://10.0.1.1:9000 urls=http://10.0.1.2:9000", "urls=http://10.0.1.3:9000"},
	"user":         {"user", "alice", "roles=gold password=@password.txt", "roles=gold roles=staff"},
	"route":        {"route", "api", "match.path_prefix=/api/ backend=api", "priority=10"},
	"quota":        {"quota", "api", "rate=100 interval=1m path=api/", "rate=200"},
	"quota_config": {"quota config", "", "enable_rate_limit_response_headers=true", ""},
	"auth":         {"auth provider", "corp", "-type=jwt algorithms=RS256 jwks_url=https://id.example.com/jwks.json", "audience=api"},
	"list":         {"list", "banned", "match=ip entries=192.0.2.7 entries=198.51.100.0/24", "entries=192.0.2.8"},
	"map":          {"map", "tiers", "entries.alice=gold", "entries.bob=silver"},
	"model":        {"model", "'gpt-small*'", "input_price=0.15 output_price=0.60", "cached_input_price=0.075"},
	"rule":         {"rule", "no-trace", `when="method == 'TRACE'" action=deny`, `when="path startsWith '/debug/'"`},
}

func (f family) sample() sample {
	return cmp.Or(samples[f[0].Block], sample{f[0].Block, "NAME", "@fields.json", "@fields.json"})
}

// command returns the parts that all of a family's verbs share. synopsis is a format with one %s, for the noun.
func (f family) command(verb, synopsis, arguments, example string) command {
	name := strings.ReplaceAll(f[0].Block, "_", " ") + " " + verb
	s := f.sample()
	if f[0].Singleton {
		arguments = strings.TrimSpace(strings.TrimPrefix(arguments, "NAME"))
		synopsis = strings.Replace(synopsis, "one %s", "the %s", 1)
	}
	if !strings.HasPrefix(arguments, "NAME") {
		s.name = ""
	}
	return command{
		name: name, arguments: arguments, synopsis: fmt.Sprintf(synopsis, s.noun), remote: true,
		example: strings.Join(strings.Fields("authd "+name+" "+s.name+" "+example), " "),
	}
}

func (f family) types() []string {
	var types []string
	for _, info := range f {
		types = append(types, info.Type)
	}
	return types
}

// typed returns the setup of a command that takes -type. run gets the kind that
// the flag chose, or the whole family if the flag is not given.
func (f family) typed(run func(*invocation, family) error) func(*flag.FlagSet) action {
	return func(flags *flag.FlagSet) action {
		var name string
		if f[0].Type != "" {
			flags.StringVar(&name, "type", "", fmt.Sprintf("One of `%s`", strings.Join(f.types(), "|")))
		}
		return func(in *invocation) error {
			chosen, err := f.ofType(name)
			if err != nil {
				return fmt.Errorf("-type: %w", err)
			}
			return run(in, chosen)
		}
	}
}

func (f family) ofType(name string) (family, error) {
	chosen, err := schema.Choose(name, f.types())
	if chosen == "" {
		return f, err
	}
	return family{f[slices.Index(f.types(), chosen)]}, nil
}

// target is one object at the API.
type target struct {
	info policy.KindInfo
	path string
}

var errNameMissing = errors.New("NAME is missing: give the name before the fields")

// target returns the object that the first argument names, taking it to be of the family's first kind.
func (f family) target(in *invocation) (target, error) {
	info := f[0]
	if info.Singleton {
		return target{info, "sys/" + info.Path}, nil
	}
	name := in.args[0]
	segments := []string{name}
	if info.Nested {
		name = strings.Trim(name, "/")
		segments = strings.Split(name, "/")
	}
	if strings.Contains(name, "=") {
		return target{}, errNameMissing
	}
	if info.CheckName != nil {
		return target{info, "sys/" + info.Path + "/" + name}, info.CheckName(name)
	}
	for _, segment := range segments {
		if err := policy.ValidateName(segment); err != nil {
			return target{}, err
		}
	}
	return target{info, "sys/" + info.Path + "/" + name}, nil
}

// locate is target for an object that should exist: it picks the first kind that
// has one of that name. With none, found is false and the target is the first kind's.
func (f family) locate(in *invocation) (t target, found bool, err error) {
	if f[0].Type == "" {
		t, err = f.target(in)
		return t, true, err
	}
	for i := range f {
		if t, err = f[i:].target(in); err != nil {
			return t, false, err
		}
		answer, err := in.client.Get(in.ctx, t.path, nil)
		if (err == nil && answer.Text("type") == t.info.Type) || (err != nil && !client.IsMissing(err)) {
			return t, err == nil, err
		}
	}
	t, err = f.target(in)
	return t, false, err
}

// existing is locate for a command that fails without the object.
func (f family) existing(in *invocation) (target, error) {
	t, found, err := f.locate(in)
	if err == nil && !found {
		err = notFoundError(t.path)
	}
	return t, err
}

// describeNotFound replaces the API's 404, which has no message, with an error that names path.
func describeNotFound(err error, path string) error {
	if client.IsMissing(err) {
		return notFoundError(path)
	}
	return err
}

func notFoundError(path string) error {
	return serverError{fmt.Errorf("No value found at %s", path)} //nolint:staticcheck // Vault's words, which scripts look for
}

// describeFields lists the fields of each kind, for the help.
func (f family) describeFields() string {
	const width = 76
	var text strings.Builder
	for _, info := range f {
		line := "Fields:"
		if info.Type != "" {
			line = "Fields of " + info.Type + ":"
		}
		for _, spec := range schema.Specs(policy.StructOf(info)) {
			if len(line)+len(spec.Name) > width {
				text.WriteString("\n" + line)
				line = " "
			}
			if !spec.Label {
				line += " " + spec.Name
			}
		}
		text.WriteString("\n" + line + "\n")
	}
	return text.String()
}
