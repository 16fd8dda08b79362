package command

import (
	"errors"
	"flag"
	"net/url"
	"time"

	"github.com/authd-proxy/authd/command/internal/api"
)

func keyCommands() []command {
	return []command{{
		name:      "key create",
		arguments: "[USER] [FIELD=VALUE...]",
		synopsis:  "Issue a key to a user",
		details:   "The issued key is shown only once. It works as a bearer token or an API key until\nit expires or is revoked, or until its user is deleted.",
		example:   "authd key create -user=alice -name=ci -ttl=1h metadata.team=web -field=key",
		remote:    true,
		setup: func(flags *flag.FlagSet) action {
			user := flags.String("user", "", "The `USER` that the issued key authenticates as")
			flags.String("ttl", "", "The issued key expires after this `DURATION`, or \"never\". Default: 32d")
			flags.String("name", "", "A `NAME` for the key, which lists and logs show")
			flags.Var(new(listFlag), "roles", "Give the key only these `ROLES` of its user, separated by commas. Default: all")
			flags.Var(new(pairsFlag), "metadata", "Note `NAME=VALUE` on the key. Repeatable")
			return func(in *invocation) error {
				if *user == "" && len(in.args) == 0 {
					return errors.New("USER is missing")
				}
				return in.submit("sys/keys", flags, "user", "ttl", "name", "roles", "metadata")
			}
		},
	}, {
		name:      "key list",
		arguments: "[USER]",
		synopsis:  "List the issued keys that have not expired, by lease ID",
		details:   "As with Vault, the exit code is 2 if the list is empty.",
		example:   "authd key list -user=alice",
		remote:    true,
		setup: func(flags *flag.FlagSet) action {
			query := url.Values{}
			queryFlag(flags, query, "user", "List only the keys issued to this `USER`")
			return func(in *invocation) error { return listKeys(in, query) }
		},
	}, {
		name:      "key lookup",
		arguments: "LEASE_ID",
		synopsis:  "Describe an issued key, with its roles and metadata",
		example:   "authd key lookup keys/alice/k5tq2wrx7e4mzd3hvn6jcyb2pa",
		remote:    true,
		setup: func(flags *flag.FlagSet) action {
			return func(in *invocation) error { return in.submit("sys/leases/lookup", flags, "lease_id") }
		},
	}, {
		name:      "key renew",
		arguments: "LEASE_ID [FIELD=VALUE...]",
		synopsis:  "Change when an issued key expires",
		details:   "The duration counts from now, so a renewal can also shorten a lease. An expired\nkey cannot be renewed.",
		example:   "authd key renew -increment=1h keys/alice/k5tq2wrx7e4mzd3hvn6jcyb2pa",
		remote:    true,
		setup: func(flags *flag.FlagSet) action {
			flags.String("increment", "", "The issued key expires this `DURATION` from now, or \"never\". Default: the ttl it was issued with")
			flags.String("ttl", "", "Another name for -increment: a `DURATION`")
			return func(in *invocation) error {
				return in.submit("sys/leases/renew", flags, "lease_id", "increment", "ttl")
			}
		},
	}, {
		name:      "key revoke",
		arguments: "LEASE_ID",
		synopsis:  "Revoke an issued key",
		details:   "Revoking a key that has expired or was already revoked succeeds.",
		example:   "authd key revoke keys/alice/k5tq2wrx7e4mzd3hvn6jcyb2pa",
		remote:    true,
		setup: func(flags *flag.FlagSet) action {
			return func(in *invocation) error {
				if _, err := in.send("sys/leases/revoke", flags, "lease_id"); err != nil {
					return err
				}
				return in.succeed("Revoked the key (if it existed)")
			}
		},
	}}
}

func listKeys(in *invocation, query url.Values) error {
	for _, user := range in.args {
		query.Add("user", user)
	}
	found, err := fetchList[api.LeaseInfo](in, "sys/keys", query)
	if err != nil {
		return err
	}
	var rows [][]string
	for _, id := range found.Keys {
		lease := found.Info[id]
		ttl := "never"
		if lease.ExpireTime != nil {
			ttl = formatSeconds(float64(lease.TTL))
		}
		rows = append(rows, []string{id, lease.User, timeOrNever(lease.ExpireTime), ttl, lease.Name, lease.LastFour, timeOrNever(lease.LastUsed)})
	}
	return in.showList("issued keys", []string{"Lease ID", "User", "Expires", "TTL", "Name", "Ends in", "Last used"}, rows)
}

func timeOrNever(t *time.Time) string {
	if t == nil {
		return "never"
	}
	return t.Format(time.RFC3339)
}
