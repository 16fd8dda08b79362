package command

import (
	"errors"
	"flag"
	"net/url"
	"strings"
	"time"

	"github.com/authd-proxy/authd/command/internal/api"
	"github.com/authd-proxy/authd/internal/policy"
)

func tokenCommands() []command {
	return []command{{
		name:      "token create",
		arguments: "[FIELD=VALUE...]",
		synopsis:  "Create an admin token",
		details:   "The new token is shown only once. It is a child of the token that you use, so it\ncannot have more rights than that token, or expire later. With -namespace, the\ntoken sees and changes only that namespace and those below it.",
		example:   "authd token create -policy=quota-admin -ttl=8h -field=token",
		remote:    true,
		setup: func(flags *flag.FlagSet) action {
			flags.String("policy", "", "One of `"+strings.Join(policy.Root.Choices(), "|")+"`. Default: the parent's")
			flags.String("ttl", "", "The token expires after this `DURATION`. Default: 32d")
			flags.String("display-name", "", "A `NAME` that says what the token is for")
			flags.Var(new(listFlag), "allowed-roles", "The only `ROLES` that the token may give to users, separated by commas")
			return func(in *invocation) error { return createToken(in, flags) }
		},
	}, {
		name:     "token list",
		synopsis: "List the admin tokens that have not expired, by accessor",
		details:  "As with Vault, the exit code is 2 if the list is empty.",
		example:  "authd token list",
		remote:   true,
		setup:    plain(listTokens),
	}, {
		name:     "token lookup",
		synopsis: "Describe the token in use",
		example:  "authd token lookup",
		remote:   true,
		setup: plain(func(in *invocation) error {
			answer, err := in.client.Get(in.ctx, "auth/token/lookup-self", nil)
			if err != nil {
				return err
			}
			// The answer repeats the token, which does not belong on a screen or in a job's log.
			answer.Data = answer.Data.Without("id")
			answer.Body = answer.Body.With("data", answer.Data)
			return in.showFields(answer)
		}),
	}, {
		name:      "token revoke",
		arguments: "[TOKEN|ACCESSOR]",
		synopsis:  "Revoke an admin token and its descendants",
		details:   "A token with the root policy may revoke any issued token. Any other token may\nrevoke only itself and its descendants.",
		example:   "authd token revoke -accessor w3jz6vq2k7xd4hb5mrn2ect6ya",
		remote:    true,
		setup: func(flags *flag.FlagSet) action {
			accessor := flags.Bool("accessor", false, "Treat the argument as an accessor. This is the default unless it looks like a token")
			self := flags.Bool("self", false, "Revoke the token in use")
			return func(in *invocation) error { return revokeToken(in, *accessor, *self) }
		},
	}}
}

func createToken(in *invocation, flags *flag.FlagSet) error {
	answer, err := in.send("auth/token/create", flags, "policy", "ttl", "display_name", "namespace", "allowed_roles")
	if err != nil {
		return err
	}
	// These are the names that Vault's CLI prints.
	shown := record("token", answer.Text("client_token"), "token_accessor", answer.Text("accessor"), "token_duration", answer.Text("lease_duration"))
	policies, _ := answer.Data.Get("policies")
	shown = shown.With("token_policies", policies)
	answer.Data.Fields = append(answer.Data.Fields, shown.Fields...)
	return in.show(answer, func() error { return in.printFields(shown.Fields) })
}

func listTokens(in *invocation) error {
	const path = "auth/token/accessors"
	found, err := fetchList[api.TokenInfo](in, path, url.Values{})
	if err != nil {
		return err
	}
	var rows [][]string
	for _, accessor := range found.Keys {
		if token := found.Info[accessor]; len(token.Policies) > 0 && token.ExpireTime != nil {
			rows = append(rows, []string{accessor, string(token.Policies[0]), token.DisplayName, token.ExpireTime.Format(time.RFC3339), token.Parent, token.Namespace})
		}
	}
	return in.showList("admin tokens", []string{"Accessor", "Policy", "Name", "Expires", "Parent", "Namespace"}, rows)
}

func revokeToken(in *invocation, accessor, self bool) (err error) {
	switch {
	case self == (len(in.args) > 0):
		return errors.New("give exactly one of TOKEN, ACCESSOR or -self")
	case self:
		_, err = in.client.Put(in.ctx, "auth/token/revoke-self", record())
	case accessor || !strings.HasPrefix(in.args[0], api.AdminTokenPrefix):
		_, err = in.client.Put(in.ctx, "auth/token/revoke-accessor", record("accessor", in.args[0]))
	default:
		_, err = in.client.Put(in.ctx, "auth/token/revoke", record("token", in.args[0]))
	}
	if err != nil {
		return err
	}
	return in.succeed("Revoked the token (if it existed)")
}
