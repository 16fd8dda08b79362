package command

import (
	"errors"
	"flag"
	"strings"

	"github.com/authd-proxy/authd/cluster"
	"github.com/authd-proxy/authd/internal/config"
)

func recoverCommand() command {
	return command{
		name:      "operator raft recover",
		arguments: "[FILE...]",
		synopsis:  "Recover from a lost quorum by making one stopped node the only member",
		details: `Stop the surviving node that has the newest data, and run this command there. The
node keeps its data, and every other member is removed. A removed member can
rejoin only with an empty data_dir. Only data_dir is read from the config, so the
secrets that it names need not be set.`,
		example: "authd operator raft recover -config=/etc/authd/",
		setup: func(flags *flag.FlagSet) action {
			var patterns repeatedFlag
			flags.Var(&patterns, "config", "The node's config `FILE`, directory or glob. May be repeated")
			dataDir := flags.String("data-dir", "", "The node's data `DIR`, in place of -config")
			return func(in *invocation) error { return recoverNode(in, append(patterns, in.args...), *dataDir) }
		},
	}
}

func recoverNode(in *invocation, patterns []string, dataDir string) error {
	if (len(patterns) == 0) == (dataDir == "") {
		return errors.New("give either -config or -data-dir")
	}
	if dataDir == "" {
		var err error
		dataDir, err = config.LoadDataDir(patterns)
		if err != nil {
			return err
		}
		if dataDir == "" {
			return errors.New("the config sets no data_dir")
		}
	}
	dropped, err := cluster.Recover(dataDir)
	if err != nil {
		return err
	}
	in.printf("Success! The node in %s is now the only member of its cluster. Start it.", dataDir)
	if len(dropped) > 0 {
		in.printf("Dropped: %s. Empty the data_dir of each before it starts again.", strings.Join(dropped, ", "))
	}
	return nil
}
