package command

import (
	"errors"
	"flag"
	"slices"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/settings"
)

func validateCommand() command {
	return command{
		name:      "validate",
		arguments: "[FILE...]",
		synopsis:  "Check config files without starting",
		details: `The files are read as "authd server" reads them, and their policy is checked
as a whole, as that of a new cluster is.`,
		example: "authd validate -config=/etc/authd",
		setup: func(flags *flag.FlagSet) action {
			patterns := configFlag(flags)
			return func(in *invocation) error { return validate(in, slices.Concat(*patterns, in.args)) }
		},
	}
}

// configFlag declares -config. Arguments count too, since a shell makes some of "-config *.hcl".
func configFlag(flags *flag.FlagSet) *repeatedFlag {
	patterns := new(repeatedFlag)
	flags.Var(patterns, "config", "A config file, a folder of them or a glob: any `PATH`. May be repeated")
	return patterns
}

func validate(in *invocation, patterns []string) error {
	files, err := config.Load(patterns)
	if err != nil {
		return err
	}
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

// checkStartable finds what no single setting shows to be wrong.
func checkStartable(node *settings.Node) error {
	if node.DataDir == "" {
		return errors.New(`data_dir is not set; add a line such as data_dir = "/var/lib/authd" to a config file`)
	}
	return nil
}
