package command

import (
	"errors"
	"flag"
	"slices"

	"github.com/authd-proxy/authd/internal/settings"
)

func validateCommand() command {
	return command{
		name:      "validate",
		arguments: "[FILE...]",
		synopsis:  "Check config files without starting a node",
		details: `The files are read as "authd server" reads them. Their policy must be complete, as
for a new cluster: a route's backend, for example, must be in the files too.`,
		example: "authd validate -config=/etc/authd",
		setup: func(flags *flag.FlagSet) action {
			patterns := configFlag(flags)
			var options fileOptions
			options.declare(flags)
			return func(in *invocation) error { return validate(in, slices.Concat(*patterns, in.args), options) }
		},
	}
}

// configFlag declares -config. Callers also treat plain arguments as config files,
// because a shell expands "-config *.hcl" to one flag and several arguments.
func configFlag(flags *flag.FlagSet) *repeatedFlag {
	patterns := new(repeatedFlag)
	flags.Var(patterns, "config", "The `PATH` of a config file or directory, or a glob. May be repeated")
	return patterns
}

func validate(in *invocation, patterns []string, options fileOptions) error {
	files, err := in.readFiles(patterns, options)
	if err != nil {
		return err
	}
	in.warn(files.Warnings...)
	in.warn(files.ExpiryWarnings()...)
	if err := files.Check(); err != nil {
		return err
	}
	if !files.HasSettings {
		in.printf("The config is valid: %d policy blocks, and no node settings.", len(files.Blocks))
		return nil
	}
	if err := checkStartable(&files.Settings); err != nil {
		return err
	}
	in.printf("The config is valid: node settings and %d policy blocks.", len(files.Blocks))
	return nil
}

// checkStartable checks the settings that a node needs to start, but that dev mode and "apply" do without.
func checkStartable(node *settings.Node) error {
	if node.DataDir == "" {
		return errors.New(`data_dir is not set; add a line such as data_dir = "/var/lib/authd" to a config file`)
	}
	return nil
}
