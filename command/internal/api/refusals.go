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

// The request on refusalsTopic is a quota's ID. The answer has, for each key that the node has refused, the key
// and its count. Numbers take eight bytes.
const (
	refusalsTopic = "refusals"
	keySize       = len(quota.Key{})
	numberSize    = 8
)

// refusals is how often each key of one quota was refused in the last hour.
type refusals map[quota.Key]uint64

// ShareRefusals lets the other members ask a node for its refusals. New calls it. A node that serves no API needs it too.
func ShareRefusals(node *cluster.Node, own *limiter.Limiter) {
	node.Handle(refusalsTopic, func(_ context.Context, request []byte) (answer []byte, _ error) {
		if len(request) != numberSize {
			return nil, errors.New("the request names no quota")
		}
		for key, count := range own.Refusals(binary.BigEndian.Uint64(request)) {
			answer = binary.BigEndian.AppendUint64(append(answer, key[:]...), count)
		}
		return answer, nil
	})
}

func (r refusals) addAnswer(answer []byte) error {
	if len(answer)%(keySize+numberSize) != 0 {
		return errors.New("its answer is damaged")
	}
	for row := range slices.Chunk(answer, keySize+numberSize) {
		r[quota.Key(row)] += binary.BigEndian.Uint64(row[keySize:])
	}
	return nil
}

// gatherRefusals adds up the counts of all members, and warns of those that it lacks.
func (c *call) gatherRefusals(d *quota.Definition) refusals {
	if policy.LevelOf(c.cachedView.State) == feature.First {
		c.warnings = append(c.warnings, "until every member is upgraded, refused counts only the requests through this node")
		return c.server.config.Limiter.Refusals(d.ID)
	}
	sum := refusals{}
	for _, answer := range c.server.config.Cluster.Gather(c.ctx, refusalsTopic, binary.BigEndian.AppendUint64(nil, d.ID)) {
		if err := cmp.Or(answer.Err, sum.addAnswer(answer.Body)); err != nil {
			c.warnings = append(c.warnings, fmt.Sprintf("refused leaves out the requests through node %s: %v", answer.NodeID, err))
		}
	}
	return sum
}

// most returns up to limit of the keys that were refused most often.
func (r refusals) most(limit int) []quota.Key {
	keys := slices.SortedFunc(maps.Keys(r), func(a, b quota.Key) int {
		return cmp.Or(cmp.Compare(r[b], r[a]), bytes.Compare(a[:], b[:]))
	})
	return keys[:min(len(keys), limit)]
}

// withRefusedKeys returns up to limit rows for an answer to usage: the blocked first, then the most refused, then
// the busiest. rows is what the limiter has listed for keys, which is nil for all. A key that was refused is listed
// even if its bucket is full by now.
func (c *call) withRefusedKeys(d *quota.Definition, rows []limiter.KeyUsage, refused refusals, keys []quota.Key, limit int) ([]limiter.KeyUsage, error) {
	wanted := slices.DeleteFunc(slices.Clone(keys), func(key quota.Key) bool { return refused[key] == 0 })
	if keys == nil {
		wanted = refused.most(limit)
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
		return cmp.Or(cmp.Compare(min(b.BlockedFor, 1), min(a.BlockedFor, 1)), cmp.Compare(refused[b.Key], refused[a.Key]))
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
