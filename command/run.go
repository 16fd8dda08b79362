// Package command is authd's command line.
package command

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/hashicorp/cli"

	"github.com/authd-proxy/authd/internal/schema"
)

// The exit codes.
const (
	exitOK     = 0
	exitUsage  = 1
	exitServer = 2
	// exitChanges is for "apply -detailed-exitcode".
	exitChanges = 3
)

// commands is the table of commands.
func commands() []command {
	return slices.Concat([]command{
		statusCommand(),
		topCommand(),
		versionCommand(),
		reloadCommand(),
		applyCommand(),
		exportCommand(),
		importCommand(),
		importHtpasswdCommand(),
		importUserlistCommand(),
		importEnvoyCommand(),
		usageCommand(),
		reportCommand(),
		resetCommand(),
		blockCommand(),
		explainCommand(),
		serverCommand(),
		validateCommand(),
		keygenCommand(),
		stepDownCommand(),
		listPeersCommand(),
		removePeerCommand(),
		recoverCommand(),
	}, objectCommands(), auditCommands(), backendCommands(), sessionCommands(), entryCommands(), historyCommands(), snapshotCommands(), replicationCommands(), keyCommands(), tokenCommands(), userTokenCommands(), overrideCommands())
}

// groups holds the synopsis of each word that only has subcommands.
var groups = map[string]string{
	"session":                "List and end requests, tunnels and TCP connections in flight",
	"audit":                  "Verify the audit log, and list audit devices",
	"auth":                   "Manage authentication providers",
	"import":                 "Convert the config of another proxy",
	"key":                    "Issue, renew and revoke users' expiring keys",
	"operator":               "Operate the cluster",
	"operator raft":          "Manage members and snapshots",
	"operator raft snapshot": "Save and restore snapshots",
	"operator replication":   "Show and change the cluster's role in replication",
	"proxy":                  "Manage the settings that all routes share",
	"proxy config":           "Manage the settings that all routes share",
	"quota":                  "Manage quotas, and inspect their usage",
	"quota config":           "Manage the settings that all quotas share",
	"quota override":         "Give single buckets limits of their own",
	"token":                  "Create and revoke admin tokens",
}

// process holds a command's context, standard streams and environment, so that tests can replace them.
type process struct {
	ctx            context.Context
	stdin          io.Reader
	stdout, stderr io.Writer
	getenv         func(string) string
}

// Run carries out a command line, given without the program's name, and returns the exit code.
func Run(args []string) int {
	return process{context.Background(), os.Stdin, os.Stdout, os.Stderr, os.Getenv}.run(args)
}

func (p process) run(args []string) int {
	output := &checkedOutput{target: p.stdout}
	p.stdout = output
	code := p.dispatch(args)
	if err := output.failure(); err != nil && (code == exitOK || code == exitChanges) {
		return p.fail(fmt.Errorf("%w; any change that the command made is kept", err))
	}
	return code
}

func (p process) dispatch(args []string) int {
	factories := map[string]cli.CommandFactory{}
	for _, c := range commands() {
		factories[c.name] = func() (cli.Command, error) { return runner{c, p}, nil }
		for name := parentOf(c.name); name != ""; name = parentOf(name) {
			if factories[name] == nil {
				factories[name] = func() (cli.Command, error) { return group{name, factories, p}, nil }
			}
		}
	}
	words, rest := findCommand(args, factories)
	if len(words) == 0 && len(rest) > 0 && !strings.HasPrefix(rest[0], "-") {
		return group{"", factories, p}.Run(rest)
	}
	program := cli.CLI{
		Name:         "authd",
		Args:         append(words, rest...),
		Commands:     factories,
		Autocomplete: true,
		HelpFunc:     cli.BasicHelpFunc("authd"),
		HelpWriter:   p.stdout,
		ErrorWriter:  p.stderr,
	}
	code, err := program.Run()
	if err != nil {
		return p.fail(err)
	}
	const unknownCommand = 127
	if code == unknownCommand {
		return exitUsage
	}
	return code
}

// findCommand takes the words that name a command out of args, so that flags
// may also stand before and between them.
func findCommand(args []string, known map[string]cli.CommandFactory) (words, rest []string) {
	if len(args) > 0 && args[0] == "help" {
		args = append(slices.Clone(args[1:]), "-help")
	}
	if len(args) == 1 && slices.Contains([]string{"-v", "-version", "--version"}, args[0]) {
		return []string{"version"}, nil
	}
	for len(args) > 0 {
		name := strings.Join(append(words, args[0]), " ")
		if known[name] != nil {
			words = append(words, args[0])
			args = args[1:]
			if isCommand(name) && !hasSubcommands(name) {
				break
			}
			continue
		}
		if !isFlag(args[0]) {
			break
		}
		length := flagLength(args, earlyFlags())
		rest = append(rest, args[:length]...)
		args = args[length:]
	}
	if !isCommand(strings.Join(words, " ")) {
		return words, append(slices.Clone(args), rest...) // the unknown word first, to be reported
	}
	return words, append(rest, args...)
}

func isCommand(name string) bool {
	return slices.ContainsFunc(commands(), func(c command) bool { return c.name == name })
}

func hasSubcommands(name string) bool {
	return slices.ContainsFunc(commands(), func(c command) bool { return parentOf(c.name) == name })
}

func parentOf(name string) string { return name[:max(0, strings.LastIndexByte(name, ' '))] }

// group is a word that only has subcommands, such as "operator".
type group struct {
	name  string
	known map[string]cli.CommandFactory
	process
}

func (g group) Synopsis() string { return cmp.Or(groups[g.name], "Manage "+g.name+"s") }

func (g group) Help() string {
	all := commands()
	first := slices.IndexFunc(all, func(c command) bool { return strings.HasPrefix(c.name, g.name+" ") })
	return fmt.Sprintf("Usage: authd %s COMMAND [flags] [arguments]\n\n  %s.\n\nExample:\n%s", g.name, g.Synopsis(), indent(all[first].example, "  "))
}

func (g group) Run(args []string) int {
	if len(args) == 0 || isFlag(args[0]) {
		return cli.RunResultHelp
	}
	var choices []string
	for _, name := range slices.Sorted(maps.Keys(g.known)) {
		if parentOf(name) == g.name {
			choices = append(choices, strings.TrimSpace(strings.TrimPrefix(name, g.name)))
		}
	}
	return g.fail(fmt.Errorf("unknown command %q%s\nThe commands of %q are: %s",
		args[0], schema.Suggest(args[0], choices), strings.TrimSpace("authd "+g.name), strings.Join(choices, ", ")))
}
