package command

import (
	"errors"
	"flag"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/aymanbagabas/go-udiff"

	"github.com/authd-proxy/authd/command/internal/api"
	"github.com/authd-proxy/authd/command/internal/client"
	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/textfile"
)

func applyCommand() command {
	return command{
		name:      "apply",
		arguments: "FILE...",
		synopsis:  "Write the policy in files, as one atomic change",
		details:   "FILE may be a directory, a glob, or - for standard input. env() and file() are\nevaluated on this machine, not on the server. Node settings in the files are ignored.",
		example:   "authd apply -dry-run -prune policy/",
		remote:    true,
		setup: func(flags *flag.FlagSet) action {
			dryRun := flags.Bool("dry-run", false, "Show what would change, and change nothing")
			prune := flags.Bool("prune", false, "Also delete every object that is not in the files")
			return func(in *invocation) error { return apply(in, *dryRun, *prune) }
		},
	}
}

func apply(in *invocation, dryRun, prune bool) error {
	files, err := in.loadPolicy()
	if err != nil {
		return err
	}
	if files.HasSettings {
		in.warn("the files also hold node settings, which apply ignores")
	}
	body := record("dry_run", strconv.FormatBool(dryRun), "prune", strconv.FormatBool(prune)).With("objects", objectsByKind(files.Blocks))
	answer, err := in.client.Do(in.ctx, client.Request{Method: http.MethodPut, Path: "sys/apply", Body: body, Slow: true})
	if err != nil {
		return locateRejection(files, err)
	}
	applied, err := client.Decode[api.Applied](answer)
	if err != nil {
		return err
	}
	return in.show(answer, func() error { return in.printChanges(applied) })
}

func (in *invocation) loadPolicy() (*config.Files, error) {
	if !slices.Equal(in.args, []string{"-"}) {
		return config.Load(in.args)
	}
	text, err := textfile.ReadAll(in.stdin)
	if err != nil {
		return nil, err
	}
	// A command that fails earlier in a pipeline leaves the input empty. With -prune,
	// applying that would delete the whole policy.
	if len(text) == 0 {
		return nil, errors.New("standard input is empty")
	}
	if strings.HasPrefix(strings.TrimSpace(string(text)), "{") {
		return config.Parse("stdin.json", text)
	}
	return config.Parse("stdin.hcl", text)
}

func objectsByKind(blocks []config.Block) schema.Value {
	objects := schema.Value{Kind: schema.Record}
	for _, block := range blocks {
		list, _ := objects.Get(string(block.Ref.Kind))
		objects = objects.With(string(block.Ref.Kind), schema.Value{Kind: schema.List, Items: append(list.Items, block.Value)})
	}
	return objects
}

// locateRejection adds the file and line to an error that is about one of the files' objects.
func locateRejection(files *config.Files, err error) error {
	var apiErr *client.Error
	if !errors.As(err, &apiErr) || apiErr.Object.Kind == "" {
		return err
	}
	rejection := &policy.Error{Ref: apiErr.Object, Field: apiErr.Field}
	// The message starts with the object and the field, which Explain adds again.
	rejection.Message = strings.TrimPrefix(strings.Join(apiErr.Messages, "\n"), rejection.Error())
	return serverError{files.Explain(rejection)}
}

func (in *invocation) printChanges(applied api.Applied) error {
	counts := map[string]int{}
	for _, change := range applied.Changes {
		counts[change.Action]++
		if change.Before == change.After {
			in.printf("~ %s: a secret changes\n", change.Ref)
			continue
		}
		lines, err := diffLines(change.Before, change.After)
		if err != nil {
			return err
		}
		in.printf("%s", lines)
	}
	switch {
	case len(applied.Changes) == 0:
		in.printf("No changes.")
	case applied.DryRun:
		in.printf("Dry run: %d to create, %d to update, %d to delete. Nothing was written.", counts["create"], counts["update"], counts["delete"])
	default:
		in.printf("Applied: %d created, %d updated, %d deleted.", counts["create"], counts["update"], counts["delete"])
	}
	return nil
}

// alignment matches the padding before "=". The diff ignores it, because adding a
// field with a longer name would otherwise mark all its neighbours as changed.
var alignment = regexp.MustCompile(`(?m)^( *\S+) += `)

// diffLines returns the whole block, with "-" before each removed line and "+" before each added one.
func diffLines(before, after string) (string, error) {
	before = alignment.ReplaceAllString(before, "$1 = ")
	after = alignment.ReplaceAllString(after, "$1 = ")
	diff, err := udiff.ToUnifiedDiff("", "", before, udiff.Lines(before, after), strings.Count(before, "\n"))
	marks := map[udiff.OpKind]string{udiff.Delete: "- ", udiff.Insert: "+ ", udiff.Equal: "  "}
	var lines strings.Builder
	for _, hunk := range diff.Hunks {
		for _, line := range hunk.Lines {
			lines.WriteString(marks[line.Kind] + line.Content)
		}
	}
	return lines.String(), err
}
