package api

import (
	"context"
	"errors"
	"math/rand/v2"
	"net/http"
	"time"

	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/observe/audit"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

const (
	// readyTimeout is how long a call waits for a node that is starting.
	readyTimeout = 2 * time.Second
	// conflictTimeout is how long a write is retried while it conflicts with other writes.
	conflictTimeout = 20 * time.Second
)

// call is one request to the API.
type call struct {
	// rootHash is the hash of the node's root token when the call began. It is read once, so
	// that a reload during the call cannot let the old root token create a child of the new one.
	rootHash policy.Token

	server  *Server
	request *http.Request
	// writer is for headers and deadlines. The answer itself is a reply.
	writer http.ResponseWriter
	ctx    context.Context
	id     string

	// method and path are normalised to match a route's: POST is PUT, and the path has no namespace in it.
	method, path string
	// namespace is the one that the client named. It is empty for the root.
	namespace string
	// filter is the namespace outside which the call sees no object, or empty if it
	// sees them all. Only enterScope and enterDelegation set it.
	filter string
	// route is nil if none matches.
	route  *route
	params map[string]string
	caller caller

	// dryRun says that the call must change nothing. write then sets preview, in place of committing.
	dryRun        bool
	preview       *preview
	preconditions preconditions
	// writtenVersion is the policy's version just after the call's write.
	writtenVersion uint64

	// input is the body, once a handler has read it.
	input schema.Value
	// counted is the budget that counts this call, if one does, and held gives back what else it took from it.
	counted *budget
	held    []func()
	// audited is nil for a call that is not audited.
	audited *audit.AdminCall

	// cachedView is what view returned. Set it to nil to make view read the policy again.
	cachedView *policy.View
	warnings   []string
	// primaryErr is why this node, of a secondary, could not catch up with the primary for a write.
	primaryErr error
	// syncedAccounts says that the call has waited for this node's copy of the accounts.
	syncedAccounts bool
	// cachedSecrecy is what secrecy returned for the state secrecyOf.
	cachedSecrecy *policy.Secrecy
	secrecyOf     *policy.State
}

// view returns the policy, including every write that was acknowledged before the
// call. A local route or a stale read gets the node's own copy instead. Later
// calls of view return the same one.
func (c *call) view() (_ *policy.View, err error) {
	if c.cachedView != nil {
		return c.cachedView, nil
	}
	stale, err := c.flag("stale")
	if err != nil {
		return nil, err
	}
	if err := c.awaitReady(); err != nil {
		return nil, err
	}
	c.catchUpWithPrimary()
	node := c.server.config.Cluster
	if (c.route != nil && c.route.local) || (stale && c.isRead()) {
		c.cachedView = node.View()
	} else {
		c.cachedView, err = node.Read(c.ctx)
	}
	return c.cachedView, err
}

func (c *call) state() (*policy.State, error) {
	view, err := c.view()
	if err != nil {
		return nil, err
	}
	return view.State, nil
}

func (c *call) isRead() bool { return c.method == http.MethodGet || c.method == methodList }

func (c *call) awaitReady() error {
	const poll = 20 * time.Millisecond
	for deadline := time.Now().Add(readyTimeout); !c.server.config.Ready(); {
		if time.Now().After(deadline) || !ctxtime.Sleep(c.ctx, poll) {
			return failf(http.StatusServiceUnavailable, notReady)
		}
	}
	return nil
}

// write calls plan with the current policy and commits the command that it returns.
// If that conflicts with another write, it reads the policy again and retries, so
// plan may run several times.
func (c *call) write(plan func(*policy.State) (policy.Command, error)) (policy.Result, error) {
	const maxBackoff = 250 * time.Millisecond
	deadline := time.Now().Add(conflictTimeout)
	for backoff := 4 * time.Millisecond; ; backoff = min(2*backoff, maxBackoff) {
		result, err := c.writeOnce(plan)
		var rejection *policy.Error
		conflict := errors.As(err, &rejection) && rejection.Code == policy.Conflict
		if !conflict || time.Now().After(deadline) || !ctxtime.Sleep(c.ctx, rand.N(backoff)) {
			return result, err
		}
		c.cachedView = nil
	}
}

func (c *call) writeOnce(plan func(*policy.State) (policy.Command, error)) (result policy.Result, err error) {
	state, err := c.state()
	if err != nil {
		return result, err
	}
	command, err := plan(state)
	if err != nil {
		return result, err
	}
	if err := c.confine(state, &command); err != nil {
		return result, err
	}
	if err := c.checkPrimary(state, command); err != nil {
		return result, err
	}
	if c.preconditions.given() {
		pinVersions(state, &command)
	}
	switch {
	case c.dryRun:
		result, err = c.tryOut(state, command)
	case len(command.Changes) > 0 || command.Prune || command.Edit != nil || command.Rollback != nil:
		result, err = c.server.config.Cluster.Write(c.ctx, command)
	}
	if err == nil && result.Err != nil {
		err = c.withoutOutsiders(state, result.Err)
	}
	c.writtenVersion = result.Version
	return result, err
}

// stateAfterWrite returns a policy that has the call's write in it, and perhaps later ones.
func (c *call) stateAfterWrite() *policy.State {
	if c.preview != nil {
		return c.preview.after
	}
	return c.server.config.Cluster.View().State
}

// change is write for a handler that answers 204.
func (c *call) change(plan func(*policy.State) ([]policy.Change, error)) (*reply, error) {
	_, err := c.write(func(state *policy.State) (policy.Command, error) {
		changes, err := plan(state)
		if err == nil {
			err = c.admitChanges(state, changes)
		}
		return policy.Command{Changes: changes}, err
	})
	return nil, err
}
