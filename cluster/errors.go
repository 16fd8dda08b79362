package cluster

import "errors"

var (
	// ErrNoQuorum means that a call found no leader, and changed nothing.
	ErrNoQuorum = errors.New("no quorum: this node cannot reach a leader")
	// ErrUnknownOutcome means that a change was sent and may yet take effect.
	ErrUnknownOutcome = errors.New("the leader was lost during the change, which may or may not take effect: read it back")
	// ErrInvalid means that a request was refused as invalid, and changed
	// nothing.
	ErrInvalid = errors.New("refused")
	// ErrUnknownPeer means that no member has the given id.
	ErrUnknownPeer = errors.New("no such member")

	// errNotLeader means that the call is safe to retry: the node that was asked
	// did nothing, or markRetryable says that a repeat does no harm.
	errNotLeader = errors.New("the node is not the leader")
	errRemoved   = errors.New("this node was removed from its cluster; to add it again, empty its data_dir")
)
