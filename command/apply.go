package command

import (
	"errors"
	"flag"
	"fmt"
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
			var options applyOptions
			flags.BoolVar(&options.dryRun, "dry-run", false, "Show what would change, and change nothing")
			flags.BoolVar(&options.prune, "prune", false, "Also delete every object that is not in the files")
			flags.Var(&options.kinds, "kind", "Prune only these `KINDS`, as in route,backend")
			flags.BoolVar(&options.force, "force", false, "Prune even if a file is empty, or the files hold no object")
			return func(in *invocation) error { return apply(in, options) }
		},
	}
}

type applyOptions struct {
	dryRun, prune, force bool
	kinds                repeatedFlag
}

// check refuses to prune by files that a failed command has probably left empty.
func (o applyOptions) check(files *config.Files) error {
	switch blank := files.BlankFiles(); {
	case len(o.kinds) > 0 && !o.prune:
		return errors.New("-kind confines pruning, so it needs -prune")
	case slices.Contains(o.kinds, ""):
		return errors.New("-kind cannot be empty")
	case !o.prune || o.force:
		return nil
	case len(blank) > 0:
		return fmt.Errorf("%s is empty, so -prune would delete whatever it used to hold; add -force to do that", blank[0])
	case len(files.Blocks) == 0:
		return errors.New("the files hold no object, so -prune would delete every one; add -force to do that")
	}
	return nil
}

// request leaves out the fields that are not needed, since a node of the first release would refuse them.
func (o applyOptions) request(files *config.Files) schema.Value {
	body := record("dry_run", strconv.FormatBool(o.dryRun), "prune", strconv.FormatBool(o.prune)).With("objects", objectsByKind(files.Blocks))
	if len(o.kinds) > 0 {
		body = body.With("kinds", schema.String(strings.Join(o.kinds, ",")))
	}
	if o.force && len(files.Blocks) == 0 {
		body = body.With("force", schema.String("true"))
	}
	return body
}

func apply(in *invocation, options applyOptions) error {
	files, err := in.loadPolicy()
	if err != nil {
		return err
	}
	in.warn(files.Warnings...)
	if files.HasSettings {
		in.warn("the files also hold node settings, which apply ignores")
	}
	if err := options.check(files); err != nil {
		return err
	}
	body := options.request(files)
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
