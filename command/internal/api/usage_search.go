package api

import (
	"slices"

	"github.com/authd-proxy/authd/internal/billing"
	"github.com/authd-proxy/authd/internal/limiter"
	"github.com/authd-proxy/authd/quota"
)

// searchUsage is liveUsage for the bucket keys that contain a text.
func (c *call) searchUsage(d *quota.Definition, in usageQuery, limit int, answer Usage) (*reply, error) {
	if in.Key != nil {
		return nil, invalidf("give key or search, not both")
	}
	busiest, err := c.server.config.Limiter.Usage(c.ctx, d, nil, maxUsageKeys)
	if err != nil {
		return nil, err
	}
	recent := c.gatherActivity(d)
	// One more than the limit shows whether the list is whole.
	keys, err := c.findKeys(d, in.Search, append(keysOfRows(busiest.Keys), recent.most(len(recent))...), limit+1)
	if err != nil {
		return nil, err
	}
	rows, err := c.rowsInUse(d, keys, recent)
	if err != nil {
		return nil, err
	}
	answer.Tracked = busiest.Tracked
	answer.Blocked = busiest.Blocked
	answer.Truncated = len(rows) > limit
	answer.Keys, err = c.showLiveRows(d, rows[:min(len(rows), limit)], recent, 0)
	if err != nil {
		return nil, err
	}
	answer.PeriodInfo = describePeriod(d, c.server.config.Limiter.CurrentPeriod(d), false)
	return data(c, answer)
}

func keysOfRows(rows []limiter.KeyUsage) (keys []quota.Key) {
	for _, row := range rows {
		keys = append(keys, row.Key)
	}
	return keys
}

// findKeys returns the keys that text spells, and up to limit that contain it: first of the candidates, then of
// the stored accounts. It compares with what the caller is shown, so a search confirms no guess at a hidden key.
func (c *call) findKeys(d *quota.Definition, text string, candidates []quota.Key, limit int) (found []quota.Key, _ error) {
	wanted := c.search()
	// consider reports whether there is room for more.
	consider := func(row billing.Row) bool {
		if len(found) < limit && wanted.finds(escapeKey(c.showRowKey(d, &row))) && !slices.Contains(found, row.Key) {
			found = append(found, row.Key)
		}
		return len(found) < limit
	}
	for _, key := range candidates {
		consider(billing.Row{Key: key})
	}
	if len(found) < limit && checkStored(d, "search") == nil {
		if err := c.walkAccounts(d, consider); err != nil {
			return nil, err
		}
	}
	if d.SecretKeys {
		return found, nil
	}
	// A long key is shown by its start and a hash, so only its whole text finds it.
	spelled := slices.DeleteFunc(parseShownKey(d, text), func(key quota.Key) bool { return slices.Contains(found, key) })
	return append(found, spelled...), nil
}

// walkAccounts visits the rows of the current period in this node's copy, until visit returns false.
func (c *call) walkAccounts(d *quota.Definition, visit func(billing.Row) bool) error {
	release, err := c.take(c.budget().bulkReads, 1)
	if err != nil {
		return err
	}
	defer release()
	pause := c.server.config.Limiter.Pause
	var after *quota.Key
	for more := true; more && c.ctx.Err() == nil; {
		statement, err := c.statement(d, "")
		if err != nil {
			return err
		}
		page := statement.Page(after, reportBatch, pause)
		var last quota.Key
		visited := 0
		for row := range page.Rows {
			if !visit(row) {
				return nil
			}
			last = row.Key
			visited++
			if visited%rowsPerPause == 0 {
				pause()
			}
		}
		after = &last
		more = page.More
	}
	return c.ctx.Err()
}

// rowsInUse returns the rows of those keys that have used something, or were refused lately.
func (c *call) rowsInUse(d *quota.Definition, keys []quota.Key, recent activity) ([]limiter.KeyUsage, error) {
	if len(keys) == 0 {
		return nil, nil
	}
	usage, err := c.server.config.Limiter.Usage(c.ctx, d, keys, len(keys))
	if err != nil {
		return nil, err
	}
	for _, key := range keysWithoutRow(keys, usage.Keys) {
		if _, isActive := recent[key]; isActive {
			usage.Keys = append(usage.Keys, untrackedUsage(d, key))
		}
	}
	return c.withActiveKeys(d, usage.Keys, recent, keys, len(keys))
}
