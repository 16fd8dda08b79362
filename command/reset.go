package command

import (
	"errors"
	"flag"
)

func resetCommand() command {
	return command{
		name:      "quota reset",
		arguments: "NAME",
		synopsis:  "Refill and unblock a quota's keys, on every node",
		details:   "With no -key, it resets them all.",
		example:   "authd quota reset login -key=203.0.113.7",
		remote:    true,
		setup: func(flags *flag.FlagSet) action {
			var key string
			flags.Func("key", keyHelp, func(value string) error {
				// An unset shell variable must not reset everyone.
				key = value
				if key == "" {
					return errors.New("it cannot be empty")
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
