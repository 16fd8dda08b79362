package api

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/authd-proxy/authd/cluster"
	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/limiter"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/quota"
)

// The request on activityTopic is a quota's ID. The answer has, for each key, the key and the two counts of
// its limiter.Activity. Numbers take eight bytes.
const (
	activityTopic = "key-activity"
	keySize       = len(quota.Key{})
	numberSize    = 8
	rowSize       = keySize + 2*numberSize
)

// minBusyAdmissions is the estimate from which a key counts as busy: about 20 requests a second. A lower one rests on
// too few samples.
const minBusyAdmissions = 128

// activity is what has lately happened to the keys of one quota.
type activity map[quota.Key]limiter.Activity

// ShareActivity lets the other members ask a node for its keys' activity. New calls it. A node that serves no API needs it too.
func ShareActivity(node *cluster.Node, own *limiter.Limiter) {
	node.Handle(activityTopic, func(_ context.Context, request []byte) (answer []byte, _ error) {
		if len(request) != numberSize {
			return nil, errors.New("the request names no quota")
		}
		for key, counts := range own.Activity(binary.BigEndian.Uint64(request)) {
			answer = append(answer, key[:]...)
			answer = binary.BigEndian.AppendUint64(answer, counts.Refused)
			answer = binary.BigEndian.AppendUint64(answer, counts.Admitted)
		}
		return answer, nil
	})
}

func (all activity) addAnswer(answer []byte) error {
	if len(answer)%rowSize != 0 {
		return errors.New("its answer is damaged")
	}
	for row := range slices.Chunk(answer, rowSize) {
		sum := all[quota.Key(row)]
		sum.Refused += binary.BigEndian.Uint64(row[keySize:])
		sum.Admitted += binary.BigEndian.Uint64(row[keySize+numberSize:])
		all[quota.Key(row)] = sum
	}
	return nil
}

// gatherActivity adds up the counts of all members, and warns of those that it lacks.
func (c *call) gatherActivity(d *quota.Definition) activity {
	if policy.LevelOf(c.cachedView.State) == feature.First {
		c.warnings = append(c.warnings, "until every member is upgraded, refused counts only the requests through this node")
		return activity(c.server.config.Limiter.Activity(d.ID)).notable()
	}
	sum := activity{}
	for _, answer := range c.server.config.Cluster.Gather(c.ctx, activityTopic, binary.BigEndian.AppendUint64(nil, d.ID)) {
		if err := cmp.Or(answer.Err, sum.addAnswer(answer.Body)); err != nil && c.isScoped() {
			c.warnings = append(c.warnings, someNodeMissing)
		} else if err != nil {
			c.warnings = append(c.warnings, fmt.Sprintf("refused leaves out the requests through node %s: %v", answer.NodeID, err))
		}
	}
	return sum.notable()
}

// notable drops the keys that are neither refused nor busy.
func (all activity) notable() activity {
	maps.DeleteFunc(all, func(_ quota.Key, counts limiter.Activity) bool {
		return counts.Refused == 0 && counts.Admitted < minBusyAdmissions
	})
	return all
}

// compare puts the most refused first, and then the most admitted.
func (all activity) compare(a, b quota.Key) int {
	return cmp.Or(cmp.Compare(all[b].Refused, all[a].Refused), cmp.Compare(all[b].Admitted, all[a].Admitted))
}

// most returns the first keys in the order of compare, up to limit.
func (all activity) most(limit int) []quota.Key {
	keys := slices.SortedFunc(maps.Keys(all), func(a, b quota.Key) int {
		return cmp.Or(all.compare(a, b), bytes.Compare(a[:], b[:]))
	})
	return keys[:min(len(keys), limit)]
}

// withActiveKeys returns up to limit rows for an answer to usage: the blocked first, then the most refused, then
// the busiest. rows is what the limiter has listed for keys, which is nil for all. A key that was refused, or is busy, is
// listed even if its bucket is full by now.
func (c *call) withActiveKeys(d *quota.Definition, rows []limiter.KeyUsage, recent activity, keys []quota.Key, limit int) ([]limiter.KeyUsage, error) {
	wanted := slices.DeleteFunc(slices.Clone(keys), func(key quota.Key) bool { return recent[key].Refused == 0 })
	if keys == nil {
		wanted = recent.most(limit)
	}
	missing := keysWithoutRow(wanted, rows)
	// Only a list that was cut can lack a key whose bucket is not full.
	if keys == nil && len(missing) > 0 && len(rows) >= limit {
		more, err := c.server.config.Limiter.Usage(c.ctx, d, missing, len(missing))
		if err != nil {
			return nil, err
		}
		rows = append(rows, more.Keys...)
	}
	for _, key := range keysWithoutRow(missing, rows) {
		rows = append(rows, untrackedUsage(d, key))
	}
	slices.SortStableFunc(rows, func(a, b limiter.KeyUsage) int {
		return cmp.Or(cmp.Compare(min(b.BlockedFor, 1), min(a.BlockedFor, 1)), recent.compare(a.Key, b.Key))
	})
	if keys == nil {
		rows = rows[:min(len(rows), limit)]
	}
	return rows, nil
}

func keysWithoutRow(keys []quota.Key, rows []limiter.KeyUsage) []quota.Key {
	listed := make(map[quota.Key]bool, len(rows))
	for _, row := range rows {
		listed[row.Key] = true
	}
	return slices.DeleteFunc(slices.Clone(keys), func(key quota.Key) bool { return listed[key] })
}
