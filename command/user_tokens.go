package command

import (
	"crypto/rand"
	"flag"
	"net/http"
	"strings"

	"github.com/authd-proxy/authd/command/internal/client"
	"github.com/authd-proxy/authd/internal/policy"
)

// userTokenPrefix lets a secret scanner, and a person, tell what was leaked.
const userTokenPrefix = "authd_token_"

func userTokenCommands() []command {
	return []command{
		{
			name:     "user generate-token",
			synopsis: "Print a new random token and its hash",
			details:  "Give the token to its user, and put the hash in a token block as sha256.\nThe token has 256 random bits. No server is called, and nothing is stored.",
			example:  "authd user generate-token",
			remote:   true, // for -format and -field
			setup:    plain(generateToken),
		},
		{
			name:      "user add-token",
			arguments: "USER NAME [FIELD=VALUE...]",
			synopsis:  "Add or replace one named token of a user",
			details:   "Give value=TOKEN or sha256=HASH, and optionally expires_at=TIME. value=@FILE reads a file.\nWith expires_at alone, an existing token keeps its value.",
			example:   "authd user add-token acme 2027 value=@token.txt expires_at=2028-01-31T00:00:00Z",
			remote:    true,
			setup: func(flags *flag.FlagSet) action {
				flags.String("sha256", "", "The token's SHA-256 `HASH`, in hexadecimal")
				flags.String("expires-at", "", "Refuse the token from this `TIME` on, as in 2028-01-31T00:00:00Z")
				return func(in *invocation) error { return addToken(in, flags) }
			},
		},
		{
			name:      "user remove-token",
			arguments: "USER NAME",
			synopsis:  "Remove one named token of a user",
			details:   "Every node refuses the token at once, and ends its open streams.",
			example:   "authd user remove-token acme 2026",
			remote:    true,
			setup:     plain(removeToken),
		},
	}
}

func generateToken(in *invocation) error {
	token := userTokenPrefix + strings.ToLower(rand.Text()+rand.Text())
	fields := record("token", token, "sha256", string(policy.HashToken(token)))
	return in.showFields(&client.Answer{Body: fields, Data: fields})
}

// tokenPaths returns the API's paths of the user and of the token that the first two arguments name.
func (in *invocation) tokenPaths() (user, token string, err error) {
	t, err := family{policy.KindUser.Info()}.target(in)
	if err != nil {
		return "", "", err
	}
	// A forgotten NAME puts value=SECRET in its place, which ValidateName would quote.
	if strings.Contains(in.args[1], "=") {
		return "", "", errNameMissing
	}
	return t.path, t.path + "/tokens/" + in.args[1], policy.ValidateName(in.args[1])
}

func addToken(in *invocation, flags *flag.FlagSet) error {
	user, path, err := in.tokenPaths()
	if err != nil {
		return err
	}
	args := in.args[2:]
	flags.Visit(func(f *flag.Flag) {
		if f.Name == "sha256" || f.Name == "expires-at" {
			args = append(args, strings.ReplaceAll(f.Name, "-", "_")+"="+f.Value.String())
		}
	})
	body, err := in.parseFields(args, nil)
	if err != nil {
		return err
	}
	answer, err := in.client.Put(in.ctx, path, body)
	if err != nil {
		return describeNotFound(err, user)
	}
	in.warn(answer.Warnings...)
	return in.succeed("Data written to: %s", path)
}

func removeToken(in *invocation) error {
	user, path, err := in.tokenPaths()
	if err != nil {
		return err
	}
	if _, err := in.client.Do(in.ctx, client.Request{Method: http.MethodDelete, Path: path}); err != nil {
		return describeNotFound(err, user)
	}
	return in.succeed("Data deleted at: %s", path)
}
