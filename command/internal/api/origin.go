package api

import (
	"cmp"
	"context"
	"net/url"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
)

// messageArgument is the query argument in which any write may say why it is made.
const messageArgument = "message"

// setOrigin makes the caller the author of whatever the call writes.
func (c *call) setOrigin() error {
	if c.isRead() {
		return nil
	}
	origin := policy.Origin{Token: string(policy.Root)}
	if token := c.caller.token; token != nil {
		origin = policy.Origin{Token: cmp.Or(token.DisplayName, "token"), Accessor: token.Accessor}
	}
	c.ctx = policy.WithOrigin(c.ctx, origin)
	// url.ParseQuery would drop a message with a semicolon or a stray percent sign, and say nothing.
	for argument := range strings.SplitSeq(c.request.URL.RawQuery, "&") {
		if escaped, found := strings.CutPrefix(argument, messageArgument+"="); found {
			message, err := url.QueryUnescape(escaped)
			if err != nil {
				return invalidf("%s: %v", messageArgument, err)
			}
			return c.setMessage(message)
		}
	}
	return nil
}

func (c *call) setMessage(message string) error {
	if err := policy.ValidateMessage(message); err != nil {
		return invalidf("%s: %v", messageArgument, err)
	}
	origin := policy.OriginIn(c.ctx)
	origin.Message = message
	c.ctx = policy.WithOrigin(c.ctx, origin)
	return nil
}

// awaitChangeEntries lets the audit entries of the call's changes go ahead of its response
// entry, so that they are on disk with that. Those of a very large change follow later.
func (c *call) awaitChangeEntries() {
	const timeout = 10 * time.Second
	if await := c.server.config.AwaitChangeEntries; await != nil && c.audited.Writes {
		ctx, cancel := context.WithTimeout(c.ctx, timeout)
		defer cancel()
		await(ctx)
	}
}
