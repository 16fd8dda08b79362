package command

import (
	"errors"
	"flag"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/authd-proxy/authd/command/internal/api"
	"github.com/authd-proxy/authd/command/internal/client"
	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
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
			options.declare(flags)
			return func(in *invocation) error { return apply(in, options) }
		},
	}
}

type applyOptions struct {
	files                                  fileOptions
	dryRun, prune, force, detailedExitCode bool
	kinds                                  repeatedFlag
	// owner and ifRevision are empty if their flags are not given.
	owner, ifRevision string
}

func (o *applyOptions) declare(flags *flag.FlagSet) {
	o.files.declare(flags)
	flags.BoolVar(&o.dryRun, "dry-run", false, "Show what would change, and change nothing. Any admin token may do this")
	flags.BoolVar(&o.prune, "prune", false, "Also delete every object that is not in the files")
	flags.Var(&o.kinds, "kind", "Prune only these `KINDS`, as in route,backend")
	flags.BoolVar(&o.force, "force", false, "Prune even if a file is empty, or the files hold no object")
	flags.BoolVar(&o.detailedExitCode, "detailed-exitcode", false, "Exit with 3 if there are changes")
	// Both refuse an empty value, since a variable that is not set would otherwise lift the guard.
	flags.Func("owner", "Mark the objects with this `NAME`, and prune only objects that have it", func(name string) error {
		o.owner = name
		return policy.ValidateName(name)
	})
	flags.Func("if-revision", "Refuse unless the policy is still at revision `N`, which the plan printed", func(number string) error {
		o.ifRevision = number
		if _, err := strconv.ParseUint(number, 10, 64); err != nil {
			return errors.New("give the number of a revision")
		}
		return nil
	})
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
	body.Fields = append(body.Fields, record("owner", o.owner, "if_revision", o.ifRevision).Fields...)
	if len(files.MissingInputs) > 0 {
		// The placeholders would show as secrets that change.
		body = body.With("no_secrets", schema.String("true"))
	}
	if len(o.kinds) > 0 {
		body = body.With("kinds", schema.String(strings.Join(o.kinds, ",")))
	}
	if o.force && (len(files.Blocks) == 0 || files.ExpiryWarnings() != nil) {
		body = body.With("force", schema.String("true"))
	}
	return body
}

func apply(in *invocation, options applyOptions) error {
	if options.files.noSecrets && !options.dryRun {
		return errors.New("-no-secrets needs -dry-run, since the placeholders must not be written")
	}
	files, err := in.loadPolicy(options.files)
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
	for _, name := range files.BlankFiles() {
		in.warn(name + " is empty")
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
	if options.detailedExitCode && len(applied.Changes) > 0 {
		in.exitCode = exitChanges
	}
	return in.show(answer, func() error { return in.printChanges(applied) })
}

func (in *invocation) loadPolicy(options fileOptions) (*config.Files, error) {
	if slices.Equal(in.args, []string{"-"}) {
		return in.readStandardInput(options)
	}
	return in.readFiles(in.args, options)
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
	counts := map[config.Action]int{}
	for _, change := range applied.Changes {
		counts[change.Action]++
		switch {
		case change.Diff != "":
			in.printf("%s", change.Diff)
		case change.Before == change.After:
			in.printf("~ %s: a secret changes\n", change.Ref)
		default:
			// A node of the first release sends no Diff.
			in.printf("%s", config.DiffLines(change.Before, change.After))
		}
	}
	if applied.DryRun && applied.Revision != nil {
		in.printf("Planned against revision %d.", *applied.Revision)
	}
	switch {
	case len(applied.Changes) == 0:
		in.printf("No changes.")
	case applied.DryRun:
		in.printf("Dry run: %d to create, %d to update, %d to delete. Nothing was written.", counts[config.Create], counts[config.Update], counts[config.Delete])
	default:
		in.printf("Applied: %d created, %d updated, %d deleted.", counts[config.Create], counts[config.Update], counts[config.Delete])
	}
	return nil
}
