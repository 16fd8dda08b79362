package command

import (
	"net/url"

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
			setup: plain(func(in *invocation) error {
				t, err := family{kind.Info()}.target(in)
				if err != nil {
					return err
				}
				return describeNotFound(run(in, t.path+"/"+verb), t.path)
			}),
		}
	}
	return []command{
		row(policy.KindList, "add", "ENTRY...", "Add entries to a list", edits, "banned 192.0.2.7 198.51.100.0/24", editKeys),
		row(policy.KindList, "remove", "ENTRY...", "Remove entries from a list", edits, "banned 192.0.2.7", editKeys),
		row(policy.KindList, "lookup", "VALUE", "Show whether a value matches a list", lookups, "banned 198.51.100.9", lookUpEntry),
		row(policy.KindMap, "set", "KEY VALUE", "Add or replace an entry of a map", edits, "tiers alice gold", setEntry),
		row(policy.KindMap, "remove", "KEY...", "Remove entries from a map", edits, "tiers alice", editKeys),
		row(policy.KindMap, "lookup", "KEY", "Show the value of a map's entry", lookups, "tiers alice", lookUpEntry),
	}
}

func editKeys(in *invocation, path string) error {
	return putEntries(in, path, listOf(in.args[1:]))
}

func setEntry(in *invocation, path string) error {
	return putEntries(in, path, record().With(in.args[1], schema.String(in.args[2])))
}

func putEntries(in *invocation, path string, entries schema.Value) error {
	if _, err := in.client.Put(in.ctx, path, record().With("entries", entries)); err != nil {
		return err
	}
	return in.succeed("Data written to: %s", path)
}

func lookUpEntry(in *invocation, path string) error {
	answer, err := in.client.Get(in.ctx, path, url.Values{"key": {in.args[1]}})
	if err != nil {
		return err
	}
	return in.showFields(answer)
}
