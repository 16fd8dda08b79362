package command

import (
	"flag"
	"fmt"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

func blockCommand() command {
	return command{
		name:      "quota block",
		arguments: "NAME KEY",
		synopsis:  "Block one bucket key of a rate limit, on every node",
		details:   "KEY is an address, a name or a value, as \"quota usage\" prints it. To end the\nblock early, run \"authd quota reset NAME -key=KEY\".",
		example:   "authd quota block api acme -for=10m",
		remote:    true,
		setup: func(flags *flag.FlagSet) action {
			body := record()
			flags.Func("for", "Block for this `DURATION`. Default: the quota's block_interval", func(span string) error {
				body = body.With("for", schema.String(span))
				return nil
			})
			return quotaFamily().typed(func(in *invocation, f family) error {
				return block(in, f, body.With("key", schema.String(in.args[1])))
			})(flags)
		},
	}
}

func block(in *invocation, f family, body schema.Value) error {
	t, err := f.existing(in)
	if err != nil {
		return err
	}
	if t.info.Kind != policy.KindRateLimit {
		return fmt.Errorf("%s is a %s quota, and only a rate limit can block a key", in.args[0], t.info.Type)
	}
	answer, err := in.client.Put(in.ctx, t.path+"/block", body)
	if err != nil {
		return describeNotFound(err, t.path)
	}
	in.warn(answer.Warnings...)
	return in.succeed("Blocked a key of: %s", t.path)
}
