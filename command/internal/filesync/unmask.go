package filesync

import "github.com/authd-proxy/authd/internal/policy"

// unmask puts the stored secrets in the place of the masks that a file made by export holds.
func unmask(state *policy.State, command policy.Command) *policy.Error {
	rejection := policy.NewSecrecy(state).UnmaskAll(command.Changes)
	for i := range command.Changes {
		// Whether a block overwrites the cluster's object is for the rules of a reload or a start to say.
		command.Changes[i].Expect = nil
	}
	return rejection
}
