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
		details:   "The key is shown once. It works as a bearer token or an API key until it\nexpires, is revoked or its user is deleted.",
		example:   "authd key create -user=alice -ttl=1h -field=key",
		remote:    true,
		setup: func(flags *flag.FlagSet) action {
			user := flags.String("user", "", "The `USER` that the key stands for")
			flags.String("ttl", "", "The key lasts this `DURATION`. Default: 32d")
			return func(in *invocation) error {
				if *user == "" && len(in.args) == 0 {
					return errors.New("USER is missing")
				}
				return in.submit("sys/keys", flags, "user", "ttl")
			}
		},
	}, {
		name:      "key list",
		arguments: "[USER]",
		synopsis:  "List the leases of the live keys",
		details:   "As with Vault, the exit code is 2 when there is none.",
		example:   "authd key list -user=alice",
		remote:    true,
		setup: func(flags *flag.FlagSet) action {
			query := url.Values{}
			queryFlag(flags, query, "user", "Only the keys of this `USER`")
			return func(in *invocation) error { return listKeys(in, query) }
		},
	}, {
		name:      "key renew",
		arguments: "LEASE_ID [FIELD=VALUE...]",
		synopsis:  "Move a live key's expiry",
		details:   "The time counts from now, so a renewal can also shorten a lease.",
		example:   "authd key renew -increment=1h keys/alice/k5tq2wrx7e4mzd3hvn6jcyb2pa",
		remote:    true,
		setup: func(flags *flag.FlagSet) action {
			flags.String("increment", "", "The key lasts this `DURATION` from now. Default: the ttl it was issued with")
			flags.String("ttl", "", "The same `DURATION`, under the name that create has for it")
			return func(in *invocation) error {
				return in.submit("sys/leases/renew", flags, "lease_id", "increment", "ttl")
			}
		},
	}, {
		name:      "key revoke",
		arguments: "LEASE_ID",
		synopsis:  "Revoke a key",
		details:   "It is no error if the key is gone already.",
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
		rows = append(rows, []string{id, lease.User, lease.ExpireTime.Format(time.RFC3339), formatSeconds(float64(lease.TTL))})
	}
	return in.showList("sys/keys", []string{"Lease ID", "User", "Expires", "TTL"}, rows)
}
