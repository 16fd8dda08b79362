package api

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/billing"
	"github.com/authd-proxy/authd/internal/measure"
	"github.com/authd-proxy/authd/quota"
)

// The keys in one page of a walk. Each page takes a look at all of the quota's keys, so they are long.
const (
	defaultPageKeys = 1000
	maxPageKeys     = 10_000
)

// PeriodInfo says what the figures of a usage or a report are of.
type PeriodInfo struct {
	// Unit is the quota's count.
	Unit   string    `json:"unit,omitempty"`
	Period string    `json:"period,omitempty"`
	Start  time.Time `json:"period_start,omitzero"`
	End    time.Time `json:"period_end,omitzero"`
	Closed bool      `json:"period_closed,omitempty"`
}

func describePeriod(d *quota.Definition, period billing.Period, closed bool) PeriodInfo {
	info := PeriodInfo{Unit: measure.Of(d.Measure).Count, Period: period.Name, Closed: closed}
	info.Start, info.End = period.Bounds(d.TimeZone)
	return info
}

// checkStored refuses a quota whose counts are not in the replicated accounts. d is nil for a lease count.
func checkStored(d *quota.Definition, argument string) error {
	switch {
	case d == nil || d.Measure == quota.Slots:
		return invalidf("%s: only the usage of a rate limit is stored", argument)
	case d.Consistency == quota.Node:
		return invalidf(`%s: this quota has consistency "node", so its usage is not stored; use "cluster" or "strict"`, argument)
	}
	return nil
}

// syncUsage brings this node's copy of a quota's accounts up to date, unless the call asks for a stale read.
func (c *call) syncUsage(d *quota.Definition) error {
	if stale, err := c.flag("stale"); stale || err != nil {
		return err
	}
	if err := c.server.config.Limiter.RecallGrants(c.ctx, d); err != nil {
		return err
	}
	return c.server.config.Cluster.SyncAccounts(c.ctx)
}

// statement reads a period from this node's copy of the accounts.
func (c *call) statement(d *quota.Definition, period string) (billing.Statement, error) {
	statement, err := c.server.config.Limiter.Statement(d, period)
	if errors.Is(err, billing.ErrPeriod) {
		return nil, invalid(err)
	}
	if err == nil && c.server.config.Cluster.View().Quotas.ByID(d.ID) == nil {
		// Its accounts have gone, which must not read as no usage.
		return nil, invalidf("the quota was deleted, or given another group_by, during the call")
	}
	return statement, err
}

func (c *call) warnIfNoUsage(statement billing.Statement, keys int) {
	if statement.Closed() && keys == 0 {
		c.warnings = append(c.warnings, fmt.Sprintf("no usage is on record for %s", statement.Period().Name))
	}
}

// storedUsage answers a call that walks over the keys, or names a period.
func (c *call) storedUsage(d *quota.Definition, in usageQuery, answer Usage) (*reply, error) {
	if in.Key != nil && in.After != nil {
		return nil, invalidf("give key or after, not both")
	}
	keys, err := c.keysOf(d, in.Key)
	if err != nil {
		return nil, err
	}
	statement, after, err := c.continueWalk(d, in)
	if err != nil {
		return nil, err
	}
	release, err := c.take(c.budget().bulkReads, 1)
	if err != nil {
		return nil, err
	}
	defer release()
	limit := int(min(cmp.Or(in.Limit, defaultPageKeys), maxPageKeys))
	page := statement.Page(after, limit, c.server.config.Limiter.Pause)
	rows := namedRows(d, statement, keys)
	if keys == nil {
		rows = slices.Collect(page.Rows)
	}
	if keys == nil && page.More {
		answer.Truncated = true
		answer.Next = c.sealCursor(usageCursor{d.ID, statement.Period().Name, statement.Closed(), rows[len(rows)-1].Key[:]})
	}
	answer.PeriodInfo = describePeriod(d, statement.Period(), statement.Closed())
	answer.Tracked = page.Keys
	answer.Blocked = page.Blocked
	var recent activity
	if !statement.Closed() {
		recent = c.gatherActivity(d)
	}
	for _, row := range rows {
		shown := c.showRow(d, row)
		shown.Refused = recent[row.Key].Refused
		if !statement.Closed() {
			shown.Override = overrideOf(d, row.Key)
			shown.noteWait(d, row, 0)
		}
		answer.Keys = append(answer.Keys, shown)
	}
	c.warnIfNoUsage(statement, page.Keys)
	return data(c, answer)
}

// continueWalk returns the statement that a call is for, and the key after which its page starts.
func (c *call) continueWalk(d *quota.Definition, in usageQuery) (billing.Statement, *quota.Key, error) {
	var period string
	var cursor *usageCursor
	var err error
	if in.After != nil {
		if cursor, err = c.openCursor(d, *in.After); err != nil {
			return nil, nil, err
		}
	}
	if in.Period != nil {
		period = *in.Period
	} else if cursor != nil && cursor.Closed {
		period = cursor.Period
	}
	if err := c.syncUsage(d); err != nil {
		return nil, nil, err
	}
	statement, err := c.statement(d, period)
	if err != nil || cursor == nil {
		return statement, nil, err
	}
	return statement, new(quota.Key(cursor.After)), cursor.checkPeriod(statement.Period().Name)
}

// namedRows returns the rows of the keys that one text can mean, or one row with nothing used.
func namedRows(d *quota.Definition, statement billing.Statement, keys []quota.Key) (rows []billing.Row) {
	for _, key := range keys {
		if row, found := statement.Row(key); found {
			rows = append(rows, row)
		}
	}
	if rows == nil && keys != nil {
		unused := untrackedUsage(d, keys[len(keys)-1])
		rows = append(rows, billing.Row{Key: unused.Key, Limit: unused.Limit})
	}
	return rows
}

// wholeName returns the name of a bucket that the leader has just listed.
func (c *call) wholeName(d *quota.Definition, key quota.Key) (string, error) {
	// Only a key that shows the mark can abbreviate a name.
	if d.Period == quota.Rolling || d.SecretKeys || d.Consistency == quota.Node || !strings.Contains(key.String(), hashMark) {
		return "", nil
	}
	if name := c.server.config.Limiter.WholeName(d, key); name != "" || c.syncedAccounts {
		return name, nil
	}
	// The name may be in a checkpoint that this node has not applied yet.
	c.syncedAccounts = true
	err := c.server.config.Cluster.SyncAccounts(c.ctx)
	return c.server.config.Limiter.WholeName(d, key), err
}

func (c *call) showRowKey(d *quota.Definition, row *billing.Row) string {
	if d.SecretKeys {
		return c.showKey(d, row.Key)
	}
	return c.withoutOutsideUser(d, row.KeyText(d))
}

func (c *call) showRow(d *quota.Definition, row billing.Row) KeyUsage {
	amount := measure.Of(d.Measure).Amount
	shown := KeyUsage{
		Key: escapeKey(c.showRowKey(d, &row)), Limit: amount(row.Limit), Used: amount(row.Used), Remaining: amount(row.Limit - row.Used),
		Blocked: row.BlockedFor > 0, BlockedFor: seconds(row.BlockedFor),
	}
	if d.Period != quota.Total {
		shown.Reset = seconds(row.Reset)
	}
	return shown
}
