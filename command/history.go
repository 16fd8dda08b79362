package command

import (
	"flag"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/authd-proxy/authd/command/internal/api"
	"github.com/authd-proxy/authd/command/internal/client"
	"github.com/authd-proxy/authd/internal/config"
)

const historyPath = "sys/history"

func historyCommands() []command {
	return []command{{
		name:     "history",
		synopsis: "List the policy's revisions, newest first",
		details:  "Every change to the policy is one revision, whether it came from the API, apply or a node's files.",
		example:  "authd history -kind=user -name=alice",
		remote:   true,
		setup: func(flags *flag.FlagSet) action {
			flags.String("kind", "", "List only the changes to objects of this `KIND`, such as user or quota")
			flags.String("name", "", "List only the changes to objects with this `NAME`")
			flags.Uint("limit", 0, "List at most `N` revisions. Default: 1,000")
			flags.Uint("after", 0, "Start with the revision below `N`, to get the next page")
			return func(in *invocation) error {
				return listHistory(in, givenFlags(flags, "kind", "name", "limit", "after"))
			}
		},
	}, {
		name:      "history show",
		arguments: "N",
		synopsis:  "Print what a revision changed, as HCL",
		details:   "Each secret is printed as __keep__, with a comment if it changed.",
		example:   "authd history show 42",
		remote:    true,
		setup: func(flags *flag.FlagSet) action {
			flags.Uint("limit", 0, "Print at most `N` objects. Default: 10,000")
			flags.Uint("after", 0, "Skip the first `N` objects, to get the next page")
			return func(in *invocation) error { return showRevision(in, givenFlags(flags, "limit", "after")) }
		},
	}, {
		name:      "rollback",
		arguments: "N",
		synopsis:  "Undo a revision, as a new one",
		details:   "Each object of the revision becomes what it was before, secrets included. Other\nobjects stay as they are. This needs a root token.",
		example:   "authd rollback -dry-run 42",
		remote:    true,
		setup: func(flags *flag.FlagSet) action {
			dryRun := flags.Bool("dry-run", false, "Show what would change, and change nothing")
			force := flags.Bool("force", false, "Also overwrite an object that has changed since the revision")
			return func(in *invocation) error { return rollBack(in, *dryRun, *force) }
		},
	}}
}

// givenFlags returns, as a query, those of the named flags that the command line has.
func givenFlags(flags *flag.FlagSet, names ...string) url.Values {
	query := url.Values{}
	flags.Visit(func(f *flag.Flag) {
		if slices.Contains(names, f.Name) {
			query.Set(f.Name, f.Value.String())
		}
	})
	return query
}

func (in *invocation) revisionPath() (string, error) {
	number, err := strconv.ParseUint(in.args[0], 10, 64)
	if err != nil {
		return "", fmt.Errorf("%.80q is not the number of a revision; \"authd history\" lists them", in.args[0])
	}
	return fmt.Sprintf("%s/%d", historyPath, number), nil
}

func listHistory(in *invocation, query url.Values) error {
	answer, err := in.client.Get(in.ctx, historyPath, query)
	if err != nil {
		return err
	}
	history, err := client.Decode[api.History](answer)
	if err != nil {
		return err
	}
	return in.show(answer, func() error {
		if len(history.Revisions) == 0 {
			in.printf("No revisions.")
			return nil
		}
		var rows [][]string
		for _, r := range history.Revisions {
			subject, _, _ := strings.Cut(r.Message, "\n")
			if subject == "" && r.Undoes != 0 {
				subject = fmt.Sprint("(undoes revision ", r.Undoes, ")")
			}
			rows = append(rows, []string{fmt.Sprint(r.Number), r.Time.Format(time.RFC3339), r.Author, summariseObjects(r), subject})
		}
		err := in.printTable([]string{"Revision", "Time", "Author", "Objects", "Message"}, rows)
		if history.Next != 0 {
			in.eprintf("There are older revisions. To list them, add -after=%d", history.Next)
		}
		return err
	})
}

func summariseObjects(revision api.ListedRevision) string {
	const maxNamed = 3
	marks := map[config.Action]string{config.Create: "+", config.Update: "~", config.Delete: "-"}
	var parts []string
	for _, object := range revision.Objects[:min(len(revision.Objects), maxNamed)] {
		parts = append(parts, marks[object.Action]+object.String())
	}
	if len(parts) < revision.ObjectCount {
		parts = append(parts, fmt.Sprintf("(%d in all)", revision.ObjectCount))
	}
	return strings.Join(parts, " ")
}

func showRevision(in *invocation, query url.Values) error {
	path, err := in.revisionPath()
	if err != nil {
		return err
	}
	answer, err := in.client.Get(in.ctx, path, query)
	if err != nil {
		return err
	}
	revision, err := client.Decode[api.ShownRevision](answer)
	if err != nil {
		return err
	}
	return in.show(answer, func() error {
		in.printf("# Revision: %d\n# Time:     %s\n# Author:   %s", revision.Number, revision.Time.Format(time.RFC3339), escape(revision.Author, ""))
		if revision.Undoes != 0 {
			in.printf("# Undoes:   revision %d", revision.Undoes)
		}
		// Each line is marked, so that none can pass for a part of the difference.
		for line := range strings.Lines(revision.Message) {
			in.printf("# Message:  %s", strings.TrimRight(line, "\r\n"))
		}
		in.printf("")
		in.printDifferences(revision.Objects)
		if revision.Next != 0 {
			in.eprintf("The revision has %d objects. To print the next ones, add -after=%d", revision.ObjectCount, revision.Next)
		}
		return nil
	})
}

func (in *invocation) printDifferences(differences []config.Difference) {
	for _, difference := range differences {
		in.printf("%s", difference.Diff)
	}
}

func rollBack(in *invocation, dryRun, force bool) error {
	path, err := in.revisionPath()
	if err != nil {
		return err
	}
	body := record("dry_run", strconv.FormatBool(dryRun), "force", strconv.FormatBool(force))
	answer, err := in.client.Do(in.ctx, client.Request{Method: http.MethodPut, Path: path + "/rollback", Body: body, Slow: true})
	if err != nil {
		return err
	}
	result, err := client.Decode[api.RolledBack](answer)
	if err != nil {
		return err
	}
	return in.show(answer, func() error {
		in.printDifferences(result.Changes)
		switch {
		case result.ObjectCount == 0:
			in.printf("No changes.")
		case result.DryRun:
			in.printf("Dry run: objects to change: %d. Nothing was written.", result.ObjectCount)
		default:
			in.printf("Rolled back revision %d, as revision %d. Objects changed: %d.", result.Undoes, result.Revision, result.ObjectCount)
		}
		return nil
	})
}
