package command

import (
	"errors"
	"flag"
	"fmt"
	"strings"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/textfile"
)

// fileOptions say how validate and apply read config files.
type fileOptions struct{ recursive, noSecrets bool }

const recursiveUsage = "Also read the folders below those that are named"

func (o *fileOptions) declare(flags *flag.FlagSet) {
	flags.BoolVar(&o.recursive, "recursive", false, recursiveUsage)
	flags.BoolVar(&o.noSecrets, "no-secrets", false, "Stand a placeholder in for each env() or file() that is missing")
}

// filesOf returns what package config is to read for patterns.
func filesOf(patterns []string, recursive bool) ([]string, error) {
	if recursive {
		return config.FilesBelow(patterns)
	}
	return patterns, nil
}

func (in *invocation) readFiles(patterns []string, options fileOptions) (*config.Files, error) {
	if !options.recursive {
		if folders := config.UnreadFolders(patterns); len(folders) > 0 {
			in.warn("these folders hold config files, which are read only with -recursive: " + firstFew(folders))
		}
	}
	paths, err := filesOf(patterns, options.recursive)
	if err != nil {
		return nil, err
	}
	if options.noSecrets {
		return in.warnOfPlaceholders(config.LoadWithPlaceholders(paths))
	}
	return config.Load(paths)
}

func (in *invocation) readStandardInput(options fileOptions) (*config.Files, error) {
	text, err := textfile.ReadAll(in.stdin)
	if err != nil {
		return nil, err
	}
	// A command that fails earlier in a pipeline leaves the input empty. With -prune,
	// applying that would delete the whole policy.
	if len(text) == 0 {
		return nil, errors.New("standard input is empty")
	}
	name := "stdin.hcl"
	if strings.HasPrefix(strings.TrimSpace(string(text)), "{") {
		name = "stdin.json"
	}
	if options.noSecrets {
		return in.warnOfPlaceholders(config.ParseWithPlaceholders(name, text))
	}
	return config.Parse(name, text)
}

func (in *invocation) warnOfPlaceholders(files *config.Files, err error) (*config.Files, error) {
	if err == nil && len(files.MissingInputs) > 0 {
		in.warn("a placeholder stands in for " + firstFew(files.MissingInputs))
	}
	return files, err
}

// firstFew joins names for a warning.
func firstFew(names []string) string {
	const maxNamed = 10
	if len(names) <= maxNamed {
		return strings.Join(names, ", ")
	}
	return fmt.Sprintf("%s and %d more", strings.Join(names[:maxNamed], ", "), len(names)-maxNamed)
}
