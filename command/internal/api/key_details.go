package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

// lifetime is how long an issued key lasts: a duration, or forever.
type lifetime schema.Duration

const forever lifetime = -1

// Parse implements schema.Parser.
func (l *lifetime) Parse(text string) error {
	if strings.EqualFold(strings.TrimSpace(text), "never") {
		*l = forever
		return nil
	}
	if err := (*schema.Duration)(l).Parse(text); err != nil {
		return fmt.Errorf(`%w; for a key that does not expire, write "never"`, err)
	}
	return nil
}

// setOn makes key last this long from now.
func (l lifetime) setOn(key *policy.Key, now time.Time) {
	if l == forever {
		key.RemoveExpiry()
		return
	}
	key.NeverExpires = false
	key.ExpiresAt = storedTime(now.Add(time.Duration(l)))
}

func newKey(state *policy.State, in keyRequest, secret string, now time.Time) *policy.Key {
	ttl := cmp.Or(in.TTL, lifetime(defaultTTL))
	key := &policy.Key{
		LeaseID: "keys/" + in.User + "/" + newID(), User: in.User, Hash: policy.HashToken(secret), TTL: schema.Duration(ttl),
		Name: in.Name, Metadata: in.Metadata,
	}
	key.IssuedAt = storedTime(now)
	ttl.setOn(key, now)
	if in.Roles != nil {
		// An empty list must not become nil, which would mean every role.
		key.Roles = append([]string{}, *in.Roles...)
	}
	if policy.LevelOf(state) >= policy.KeyDetailsLevel {
		key.LastFour = secret[len(secret)-4:]
	}
	return key
}

func (c *call) checkNewKey(state *policy.State, key *policy.Key) error {
	if !c.seesUser(state, key.User) {
		return invalidf("user: %.80q does not exist", key.User)
	}
	user := policy.Get[*policy.User](state, key.User)
	for i, role := range key.Roles {
		if !slices.Contains(user.Roles, role) {
			return invalidf("roles: %s does not have the role %.80q, and a key can only have some of its user's roles", policy.RefOf(user), role)
		}
		if slices.Index(key.Roles, role) < i {
			return invalidf("roles: %.80q is given twice", role)
		}
	}
	if err := c.caller.token.CheckRoles(user.Roles, key.RolesAmong(user.Roles)); err != nil {
		return denied(schema.Within("roles", err))
	}
	if c.isScoped() {
		key.DelegatedTo = c.caller.token.Namespace
	}
	return invalid(key.Validate())
}

// LeaseInfo describes an issued key without revealing it.
type LeaseInfo struct {
	ID        string    `json:"id"`
	User      string    `json:"user"`
	IssueTime time.Time `json:"issue_time"`
	// ExpireTime is nil, and TTL zero, for a key that never expires.
	ExpireTime  *time.Time `json:"expire_time"`
	LastRenewal *time.Time `json:"last_renewal"`
	Renewable   bool       `json:"renewable"`
	TTL         int64      `json:"ttl"`

	Name     string            `json:"name"`
	Metadata map[string]string `json:"metadata"`
	// Roles is nil for a key that has all of its user's roles.
	Roles    []string `json:"roles"`
	LastFour string   `json:"last_four"`
	// LastUsed is the start of an hour, or nil if no use is known.
	LastUsed *time.Time `json:"last_used"`
}

func (c *call) describeKey(key *policy.Key, now time.Time) LeaseInfo {
	info := LeaseInfo{
		ID: key.LeaseID, User: key.User, IssueTime: key.IssuedAt.Time, LastRenewal: timeOrNil(key.RenewedAt.Time),
		Name: key.Name, Metadata: key.Metadata, Roles: key.Roles, LastFour: key.LastFour,
		LastUsed: timeOrNil(c.server.config.Proxy.KeyUses().LastUsed(key)),
	}
	if !key.NeverExpires {
		info.ExpireTime = &key.ExpiresAt.Time
		info.Renewable = true
		info.TTL = secondsLeft(key.Lease, now)
	}
	return info
}

func timeOrNil(t time.Time) *time.Time {
	if t.IsZero() {
		return nil
	}
	return &t
}

const (
	// keyUseInterval is the least time between two log entries in which one node reports uses of keys.
	keyUseInterval = time.Second
	// maxKeyUses bounds one such entry.
	maxKeyUses = 2000
)

// storeKeyUses writes to the cluster which issued keys this node has seen in use. What it
// cannot write stays in the node's memory, and is tried again.
func (s *Server) storeKeyUses(running context.Context) {
	for ctxtime.Sleep(running, keyUseInterval) {
		if !s.config.Ready() {
			continue
		}
		state := s.config.Cluster.View().State
		uses := s.config.Proxy.KeyUses().Unstored(state, maxKeyUses)
		if len(uses) == 0 || policy.LevelOf(state) < policy.KeyDetailsLevel {
			continue
		}
		if _, err := s.config.Cluster.Write(running, policy.Command{KeyUses: uses}); err != nil && !errors.Is(err, context.Canceled) {
			s.config.Logger.Debug("could not store when issued keys were last used", "error", err)
		}
	}
}
