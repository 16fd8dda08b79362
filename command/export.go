package command

import (
	"cmp"
	"strings"
)

func exportCommand() command {
	return command{
		name:     "export",
		synopsis: "Print the cluster's policy as HCL",
		details:  "Each secret is printed as __keep__, which apply reads as \"keep the stored value\".\nTo copy a cluster with its secrets, use \"authd operator raft snapshot save\".",
		example:  "authd export > policy.hcl",
		remote:   true,
		setup: plain(func(in *invocation) error {
			answer, err := in.client.Get(in.ctx, "sys/export", nil)
			if err != nil {
				return err
			}
			return in.show(answer, func() error {
				in.printf("%s", cmp.Or(strings.TrimSuffix(answer.Text("hcl"), "\n"), "# The policy is empty."))
				return nil
			})
		}),
	}
}
