package api

import (
	"cmp"
	"crypto/rand"
	"errors"
	"math"
	"net/http"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/wallclock"
)

const (
	// The prefixes let a secret scanner, and a person, tell what was leaked.
	keyPrefix        = "authd_key_"
	AdminTokenPrefix = "authd_admin_"
	// defaultTTL is Vault's.
	defaultTTL = 32 * 24 * time.Hour
)

func keyRoutes() []route {
	change := func(path, id, summary string, handle handler, answer response) route {
		return route{
			method: http.MethodPut, path: sys + "leases/" + path, summary: summary, policy: policy.KeyAdmin, scope: scopeObject, delegable: true, handle: handle, body: bodyOf[leaseRequest](),
			id: id, response: answer, dryRun: dryRunPreviewed, versioned: true,
		}
	}
	return []route{
		{
			method: http.MethodPut, path: sys + "keys", summary: "Issue a key to a user", policy: policy.KeyAdmin, scope: scopeObject, delegable: true, handle: createKey, body: bodyOf[keyRequest](),
			id: "issueKey", response: dataOf[issuedKey](), dryRun: dryRunPreviewed, issues: true,
		},
		{
			method: methodList, path: sys + "keys", summary: "List the leases of the issued keys that have not expired", policy: policy.ReadOnly, scope: scopeList, delegable: true, handle: listKeys, query: []string{"user"},
			id: "listKeys", response: listOf[LeaseInfo](),
		},
		{
			method: http.MethodPut, path: sys + "leases/lookup", summary: "Read an issued key's lease", policy: policy.ReadOnly, scope: scopeObject, delegable: true, handle: lookUpLease, body: bodyOf[leaseRequest](),
			id: "lookUpLease", response: dataOf[LeaseInfo](), dryRun: dryRunHarmless, versioned: true,
		},
		change("renew", "renewLease", "Change when an issued key expires", renewLease, dataOf[issuedKey]()),
		change("revoke", "revokeLease", "Revoke an issued key", revokeLease, noContent),
		change("revoke/{lease_id...}", "revokeLeaseByPath", "Revoke an issued key", revokeLease, noContent),
	}
}

// newSecret returns 256 random bits after prefix.
func newSecret(prefix string) string { return prefix + newID() + newID() }

func newID() string { return strings.ToLower(rand.Text()) }

func newLease(now time.Time, ttl time.Duration) policy.Lease {
	return policy.Lease{IssuedAt: storedTime(now), ExpiresAt: storedTime(now.Add(ttl))}
}

func storedTime(t time.Time) schema.Time { return schema.Time{Time: t.UTC()} }

// secondsLeft rounds up, so that a live lease never reads as 0, which Vault's clients take for "for ever".
func secondsLeft(lease policy.Lease, now time.Time) int64 {
	return int64(math.Ceil(lease.ExpiresAt.Sub(now).Seconds()))
}

type issuedKey struct {
	Key     string `json:"key,omitempty"`
	LeaseID string `json:"lease_id"`
	User    string `json:"user"`
	Name    string `json:"name,omitempty"`
	// ExpireTime is nil, and TTL zero, for a key that never expires.
	ExpireTime *time.Time `json:"expire_time"`
	TTL        int64      `json:"ttl"`
}

func keyReply(c *call, key *policy.Key, secret string, now time.Time) (*reply, error) {
	info := c.describeKey(key, now)
	issued := issuedKey{secret, key.LeaseID, key.User, key.Name, info.ExpireTime, info.TTL}
	return envelope[issuedKey]{LeaseID: key.LeaseID, Renewable: info.Renewable, LeaseDuration: info.TTL, Data: issued}.reply(c)
}

type keyRequest struct {
	User     string            `json:"user" authd:"required"`
	TTL      lifetime          `json:"ttl"`
	Name     string            `json:"name"`
	Metadata map[string]string `json:"metadata"`
	// Roles is nil for all of the user's roles.
	Roles *[]string `json:"roles"`
}

func createKey(c *call) (*reply, error) {
	in, err := input[keyRequest](c)
	if err != nil {
		return nil, err
	}
	secret := newSecret(keyPrefix)
	var key *policy.Key
	_, err = c.write(func(state *policy.State) (policy.Command, error) {
		now := wallclock.Now()
		key = newKey(state, in, secret, now)
		command, err := c.issue(state, key, now)
		if err != nil {
			return command, err
		}
		return command, c.checkNewKey(state, key)
	})
	var rejection *policy.Error
	if errors.As(err, &rejection) && rejection.Code == policy.Exhausted && rejection.Ref.Kind == policy.KindLeaseCount {
		c.observeLease(rejection.Ref.Name, false)
		return nil, failf(http.StatusTooManyRequests, "request path %q: %s", "sys/keys", rejection.Message)
	}
	if err != nil {
		return nil, err
	}
	if q := c.cachedView.State.LeaseQuotaOf(in.User); q != nil {
		c.observeLease(q.Name, true)
	}
	if policy.Get[*policy.User](c.cachedView.State, in.User).Disabled {
		c.warnings = append(c.warnings, "the user is disabled, so the key is refused until the user is enabled again")
	}
	return keyReply(c, key, secret, key.IssuedAt.Time)
}

func (c *call) observeLease(quota string, admitted bool) {
	if !c.dryRun {
		c.server.config.Metrics.ObserveLease(quota, admitted)
	}
}

func listKeys(c *call) (*reply, error) {
	in, err := query[struct {
		pageQuery
		User string `json:"user"`
	}](c)
	if err != nil {
		return nil, err
	}
	state, err := c.state()
	if err != nil {
		return nil, err
	}
	var ids []string
	search := c.search()
	now := wallclock.Now()
	for key := range policy.All[*policy.Key](state) {
		if (in.User == "" || in.User == key.User) && search.finds(key.LeaseID, key.User) && key.LiveAt(now) && c.seesUser(state, key.User) {
			ids = append(ids, key.LeaseID)
		}
	}
	return listFound(c, ids, func(id string) LeaseInfo { return c.describeKey(policy.Get[*policy.Key](state, id), now) })
}

type leaseRequest struct {
	LeaseID string `json:"lease_id"`
	// Increment, or TTL, is how long from now a renewed key lasts.
	Increment lifetime `json:"increment"`
	TTL       lifetime `json:"ttl"`
	// Sync is sent by Vault's clients, and ignored: every revocation is synchronous.
	Sync bool `json:"sync"`
}

func (c *call) leaseRequest() (leaseRequest, error) {
	in, err := input[leaseRequest](c)
	in.LeaseID = cmp.Or(c.params["lease_id"], in.LeaseID)
	if err != nil {
		return in, err
	}
	switch {
	case in.LeaseID == "":
		return in, invalidf("lease_id: this field is required")
	case strings.HasPrefix(in.LeaseID, keyPrefix):
		// No lease has this id, so a revocation would report success and leave the key valid.
		return in, invalidf("lease_id: this is the key itself; give the id of its lease")
	}
	return in, nil
}

var errNoLease = invalidf("invalid lease: it does not exist, has expired or was revoked")

// findKey returns an issued key that the call may see, even if it has expired.
func (c *call) findKey(state *policy.State, leaseID string) (*policy.Key, *policy.Record) {
	record := state.Record(policy.Ref{Kind: policy.KindKey, Name: leaseID})
	if record == nil || !c.seesUser(state, record.Object.(*policy.Key).User) {
		return nil, nil
	}
	return record.Object.(*policy.Key), record
}

func lookUpLease(c *call) (*reply, error) {
	in, err := c.leaseRequest()
	if err != nil {
		return nil, err
	}
	state, err := c.state()
	if err != nil {
		return nil, err
	}
	now := wallclock.Now()
	key, record := c.findKey(state, in.LeaseID)
	if key == nil || !key.LiveAt(now) {
		return nil, errNoLease
	}
	c.showVersion(record)
	return data(c, c.describeKey(key, now))
}

func renewLease(c *call) (*reply, error) {
	in, err := c.leaseRequest()
	if err != nil {
		return nil, err
	}
	var renewed policy.Key
	_, err = c.write(func(state *policy.State) (policy.Command, error) {
		now := wallclock.Now()
		key, record := c.findKey(state, in.LeaseID)
		if err := c.checkVersion(policy.Ref{Kind: policy.KindKey, Name: in.LeaseID}, record); err != nil {
			return policy.Command{}, err
		}
		if key == nil || !key.LiveAt(now) {
			return policy.Command{}, errNoLease
		}
		wanted := cmp.Or(in.Increment, in.TTL, lifetime(key.TTL))
		if wanted == 0 {
			return policy.Command{}, invalidf("increment: the key was made to last for ever, so it has no ttl to renew it by; give an increment")
		}
		renewed = *key
		renewed.RenewedAt = storedTime(now)
		wanted.setOn(&renewed, now)
		return policy.Command{Changes: []policy.Change{policy.Put(&renewed).IfUnchanged(record)}, Now: now}, nil
	})
	if err != nil {
		return nil, err
	}
	c.showWrittenVersion(policy.RefOf(&renewed))
	return keyReply(c, &renewed, "", renewed.RenewedAt.Time)
}

func revokeLease(c *call) (*reply, error) {
	in, err := c.leaseRequest()
	if err != nil {
		return nil, err
	}
	return c.change(func(state *policy.State) ([]policy.Change, error) {
		ref := policy.Ref{Kind: policy.KindKey, Name: in.LeaseID}
		_, record := c.findKey(state, in.LeaseID)
		if err := c.checkVersion(ref, record); err != nil || record == nil {
			return nil, err
		}
		return []policy.Change{policy.Delete(ref)}, nil
	})
}
