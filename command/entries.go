package command

import (
	"flag"
	"fmt"
	"net/url"
	"os"
	"regexp"
	"strings"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

func entryCommands() []command {
	const edits = "Other entries are kept. The change applies to every node."
	const lookups = "The lookup works as it does in a rule. With match=ip, for example, 198.51.100.9\nmatches the entry 198.51.100.0/24."
	row := func(kind policy.Kind, verb, arguments, synopsis, details, example string, run func(*invocation, string) error) command {
		name := string(kind) + " " + verb
		return command{
			name: name, arguments: "NAME " + arguments, synopsis: synopsis, details: details, example: "authd " + name + " " + example, remote: true,
			setup: plain(atEntries(kind, verb, run)),
		}
	}
	editRow := func(kind policy.Kind, verb, argument, synopsis, example string) command {
		c := row(kind, verb, "["+argument+"...]", synopsis, edits, example, nil)
		c.setup = func(flags *flag.FlagSet) action {
			var files repeatedFlag
			flags.Var(&files, "file", "Read entries from this `PATH`, one on each line. - is standard input. May be repeated")
			body := record()
			if verb == "add" {
				// An empty value is sent, and refused: -ttl="$UNSET" must not add the entries for good.
				flags.Func("ttl", "Remove the entries again after this `DURATION`, such as 1h", func(ttl string) error {
					body = body.With("ttl", schema.String(ttl))
					return nil
				})
			}
			return atEntries(kind, verb, func(in *invocation, path string) error {
				if len(files) == 0 && len(in.args) == 1 {
					return fmt.Errorf("%s is missing; give it as an argument, or in a file with -file=PATH", argument)
				}
				return editKeys(in, path, files, body)
			})
		}
		return c
	}
	return []command{
		editRow(policy.KindList, "add", "ENTRY", "Add entries to a list", "banned 192.0.2.7 198.51.100.0/24"),
		editRow(policy.KindList, "remove", "ENTRY", "Remove entries from a list", "banned 192.0.2.7"),
		row(policy.KindList, "lookup", "VALUE", "Show whether a value matches a list", lookups, "banned 198.51.100.9", lookUpEntry),
		row(policy.KindMap, "set", "KEY VALUE", "Add or replace an entry of a map", edits, "tiers alice gold", setEntry),
		editRow(policy.KindMap, "remove", "KEY", "Remove entries from a map", "tiers alice"),
		row(policy.KindMap, "lookup", "KEY", "Show the value of a map's entry", lookups, "tiers alice", lookUpEntry),
	}
}

// atEntries returns an action that gives run the API's path for verb, on the list or map that the first argument names.
func atEntries(kind policy.Kind, verb string, run func(in *invocation, path string) error) action {
	return func(in *invocation) error {
		t, err := family{kind.Info()}.target(in)
		if err != nil {
			return err
		}
		return describeNotFound(run(in, t.path+"/"+verb), t.path)
	}
}

func editKeys(in *invocation, path string, files []string, body schema.Value) error {
	// An entry may well start with "@", as the domain of an email address does, so it is never read as a file.
	for _, entry := range in.args[1:] {
		if file, found := strings.CutPrefix(entry, "@"); found && isFile(file) {
			in.warn(fmt.Sprintf("%q is taken as one entry; to read the entries of that file, use -file=%s", entry, file))
		}
	}
	entries := listOf(in.args[1:])
	for _, file := range files {
		name, text, err := in.readText(file)
		if err != nil {
			return err
		}
		list, err := config.Input{Name: name, Text: string(text)}.List()
		if err != nil {
			return err
		}
		entries.Items = append(entries.Items, list.Items...)
	}
	return locateEntry(entries, putEdit(in, path, body.With("entries", entries)))
}

func isFile(path string) bool {
	info, err := os.Stat(path)
	return err == nil && !info.IsDir()
}

var entryNumber = regexp.MustCompile(`\bentries\.(\d+):`)

// locateEntry adds the file and line to the server's error about one of entries.
func locateEntry(entries schema.Value, err error) error {
	if err == nil {
		return nil
	}
	match := entryNumber.FindStringSubmatch(err.Error())
	if match == nil {
		return err
	}
	if at := entries.Locate(match[1:]); at != nil {
		return fmt.Errorf("%s:%d: %w", at.Filename, at.Start.Line, err)
	}
	return err
}

func setEntry(in *invocation, path string) error {
	return putEdit(in, path, record().With("entries", record().With(in.args[1], schema.String(in.args[2]))))
}

func putEdit(in *invocation, path string, body schema.Value) error {
	answer, err := in.client.Put(in.ctx, path, body)
	if err != nil {
		return err
	}
	in.warn(answer.Warnings...)
	return in.succeed("Data written to: %s", path)
}

func lookUpEntry(in *invocation, path string) error {
	answer, err := in.client.Get(in.ctx, path, url.Values{"key": {in.args[1]}})
	if err != nil {
		return err
	}
	return in.showFields(answer)
}
