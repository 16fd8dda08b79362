package command

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/posener/complete"

	"github.com/authd-proxy/authd/command/internal/client"
	"github.com/authd-proxy/authd/internal/schema"
)

// command is one row of the table of commands.
type command struct {
	name string
	// arguments is the usage after the flags, and sets how many there may be:
	// "[X]" is optional, and "X..." repeats.
	arguments string
	synopsis  string
	details   string
	example   string
	// remote gives the command the shared flags, and a client of the admin API.
	remote bool
	// printsCSV says that -format takes csv, which stands in for the table.
	printsCSV bool
	// setup declares the command's own flags, and returns what runs once they are parsed.
	setup func(*flag.FlagSet) action
}

// action does a command's work. Its error is printed, and decides the exit code.
type action func(*invocation) error

// plain is the setup of a command with no flags of its own.
func plain(run action) func(*flag.FlagSet) action {
	return func(*flag.FlagSet) action { return run }
}

// invocation is one run of a command.
type invocation struct {
	process
	// args holds the arguments that are not flags.
	args []string
	// shared and client are set only for a remote command.
	shared sharedFlags
	client *client.Client
	// exitCode is that of an action that returns no error.
	exitCode int
}

// serverError marks an error that is not a client.Error as the server's, so that the exit code is exitServer.
type serverError struct{ error }

// runner adapts a command to package cli.
type runner struct {
	command
	process
}

func (r runner) flags(shared *sharedFlags) (*flag.FlagSet, action) {
	flags := flag.NewFlagSet(r.name, flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	if r.remote {
		shared.printsCSV = r.printsCSV
		shared.declare(flags)
	}
	return flags, r.setup(flags)
}

func (r runner) Run(args []string) int {
	in := &invocation{process: r.process}
	flags, run := r.flags(&in.shared)
	var err error
	in.args, err = parseFlags(flags, args)
	if err == nil {
		err = r.checkCount(in.args)
	}
	if err != nil {
		return r.fail(fmt.Errorf("%w\n%s\nSee \"authd %s -help\".", err, r.usage(), r.name)) //nolint:staticcheck // printed as it is
	}
	if r.remote {
		in.client, err = in.shared.connect(r.getenv)
		if err != nil {
			return r.fail(err)
		}
		defer in.client.Close()
	}
	if err := run(in); err != nil {
		return r.fail(err)
	}
	return in.exitCode
}

// fail prints err and returns its exit code.
func (p process) fail(err error) int {
	p.eprintf("Error: %v", err)
	if errors.As(err, new(*client.Error)) || errors.As(err, new(serverError)) {
		return exitServer
	}
	return exitUsage
}

func (c command) checkCount(args []string) error {
	words := strings.Fields(c.arguments)
	maxArgs := len(words)
	if strings.Contains(c.arguments, "...") {
		maxArgs = math.MaxInt
	}
	required := slices.DeleteFunc(words, func(word string) bool { return strings.HasPrefix(word, "[") })
	if len(args) < len(required) {
		return fmt.Errorf("%s is missing", strings.TrimSuffix(required[len(args)], "..."))
	}
	if len(args) > maxArgs {
		return fmt.Errorf("too many arguments: expected at most %d, got %d", maxArgs, len(args))
	}
	return nil
}

func isFlag(arg string) bool { return len(arg) > 1 && arg[0] == '-' && arg != "--" }

func flagName(arg string) (name string, hasValue bool) {
	name, _, hasValue = strings.Cut(strings.TrimPrefix(arg[1:], "-"), "=")
	return name, hasValue
}

func isBoolFlag(f *flag.Flag) bool {
	value, ok := f.Value.(interface{ IsBoolFlag() bool })
	return ok && value.IsBoolFlag()
}

// flagLength returns how many arguments the flag at args[0] takes up: 1, or 2 with a separate value.
func flagLength(args []string, flags *flag.FlagSet) int {
	name, hasValue := flagName(args[0])
	if f := flags.Lookup(name); f == nil || hasValue || isBoolFlag(f) {
		return 1
	}
	return min(2, len(args))
}

// parseFlags takes flags from anywhere before a "--", and returns the other arguments.
func parseFlags(flags *flag.FlagSet, args []string) (others []string, err error) {
	for len(args) > 0 && args[0] != "--" {
		if !isFlag(args[0]) {
			others = append(others, args[0])
			args = args[1:]
			continue
		}
		if name, _ := flagName(args[0]); flags.Lookup(name) == nil {
			var names []string
			flags.VisitAll(func(f *flag.Flag) { names = append(names, "-"+f.Name) })
			return nil, fmt.Errorf("unknown flag %q%s", "-"+name, schema.Suggest("-"+name, names))
		}
		length := flagLength(args, flags)
		if err := flags.Parse(args[:length]); err != nil {
			return nil, err
		}
		args = args[length:]
	}
	return append(others, args[min(1, len(args)):]...), nil
}

// repeatedFlag collects each use of a flag.
type repeatedFlag []string

func (r *repeatedFlag) String() string { return strings.Join(*r, ", ") }

func (r *repeatedFlag) Set(value string) error {
	*r = append(*r, value)
	return nil
}

func (c command) usage() string {
	return strings.TrimSpace(fmt.Sprintf("Usage: authd %s [flags] %s", c.name, c.arguments))
}

func (r runner) Synopsis() string { return r.synopsis }

func (r runner) Help() string {
	text := r.usage() + "\n\n" + indent(r.synopsis+".\n\n"+r.details, "  ") + "\nExample:\n" + indent(r.example, "  ")
	own := flag.NewFlagSet("", flag.ContinueOnError)
	r.setup(own)
	text += describeFlags("Flags", own)
	if r.remote {
		shared := flag.NewFlagSet("", flag.ContinueOnError)
		(&sharedFlags{printsCSV: r.printsCSV}).declare(shared)
		text += describeFlags("Shared flags", shared)
	}
	return strings.TrimSuffix(text, "\n")
}

func describeFlags(title string, flags *flag.FlagSet) string {
	var lines []string
	flags.VisitAll(func(f *flag.Flag) {
		value, usage := flag.UnquoteUsage(f)
		lines = append(lines, fmt.Sprintf("  %-22s %s\n", strings.TrimSuffix("-"+f.Name+"="+value, "="), usage))
	})
	if lines == nil {
		return ""
	}
	return "\n" + title + ":\n" + strings.Join(lines, "")
}

// indent returns text as whole lines, each after prefix.
func indent(text, prefix string) string {
	var indented strings.Builder
	for line := range strings.SplitSeq(strings.TrimSpace(text), "\n") {
		indented.WriteString(strings.TrimRight(prefix+line, " ") + "\n")
	}
	return indented.String()
}

// AutocompleteArgs implements cli.CommandAutocomplete.
func (r runner) AutocompleteArgs() complete.Predictor { return predictorFor(r.arguments) }

// AutocompleteFlags implements cli.CommandAutocomplete.
func (r runner) AutocompleteFlags() complete.Flags {
	predictors := complete.Flags{}
	flags, _ := r.flags(new(sharedFlags))
	flags.VisitAll(func(f *flag.Flag) {
		value, _ := flag.UnquoteUsage(f)
		predictors["-"+f.Name] = predictorFor(value)
	})
	return predictors
}

// predictorFor chooses the shell completion for a value from its placeholder in the help, such as FILE.
func predictorFor(placeholder string) complete.Predictor {
	switch {
	case placeholder == "":
		return complete.PredictNothing
	case strings.Contains(placeholder, "FILE") || strings.Contains(placeholder, "PATH"):
		return complete.PredictFiles("*")
	case strings.Contains(placeholder, "DIR"):
		return complete.PredictDirs("*")
	case strings.Contains(placeholder, "|"):
		return complete.PredictSet(strings.Split(placeholder, "|")...)
	default:
		return complete.PredictAnything
	}
}
