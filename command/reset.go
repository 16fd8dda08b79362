package command

import (
	"errors"
	"flag"
)

func resetCommand() command {
	return command{
		name:      "quota reset",
		arguments: "NAME",
		synopsis:  "Refill and unblock a quota's buckets, on every node",
		details:   "Without -key, every bucket of the quota is reset.",
		example:   "authd quota reset login -key=203.0.113.7",
		remote:    true,
		setup: func(flags *flag.FlagSet) action {
			var key string
			flags.Func("key", keyHelp, func(value string) error {
				// -key="$UNSET" must be an error. Treated as no key, it would reset every bucket.
				key = value
				if key == "" {
					return errors.New("the bucket key cannot be empty")
				}
				return nil
			})
			return quotaFamily().typed(func(in *invocation, f family) error {
				t, err := f.existing(in)
				if err != nil {
					return err
				}
				if _, err := in.client.Put(in.ctx, t.path+"/reset", record("key", key)); err != nil {
					return describeNotFound(err, t.path)
				}
				return in.succeed("Reset: %s", t.path)
			})(flags)
		},
	}
}
