package api

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/authd-proxy/authd/internal/limiter"
	"github.com/authd-proxy/authd/quota"
)

// bucketsTimeout bounds readBuckets. It leaves time for a member that does not answer.
const bucketsTimeout = 4 * time.Second

// bucketQuery asks for some buckets of one quota.
type bucketQuery struct {
	quota *quota.Definition
	// key, if set, is the one bucket that is wanted. It is listed even if it is full.
	key *quota.Key
	// Otherwise find names the buckets, of which those in use are listed.
	find      func(*call, activity) ([]quota.Key, error)
	routeCost int64
}

// readBuckets answers all the queries at once. The answer to one that fails is nil, and the call then gets a warning.
func (c *call) readBuckets(queries []bucketQuery) [][]KeyUsage {
	ctx, cancel := context.WithTimeout(c.ctx, bucketsTimeout)
	defer cancel()
	answers := make([][]KeyUsage, len(queries))
	// A call is not safe for concurrent use, so each query gets a copy.
	copies := make([]call, len(queries))
	var readers sync.WaitGroup
	for i, q := range queries {
		own := &copies[i]
		*own = *c
		own.ctx = ctx
		own.warnings = nil
		readers.Go(func() {
			var err error
			answers[i], err = own.answerBucketQuery(q)
			if err != nil {
				own.warnings = []string{usageUnknown(err)}
			}
		})
	}
	readers.Wait()
	for i := range copies {
		c.warnings = append(c.warnings, copies[i].warnings...)
	}
	slices.Sort(c.warnings)
	c.warnings = slices.Compact(c.warnings)
	return answers
}

func usageUnknown(err error) string {
	return fmt.Sprintf("the usage of some quotas is unknown, since the leader did not answer: %v", err)
}

func (c *call) answerBucketQuery(q bucketQuery) ([]KeyUsage, error) {
	recent := c.gatherActivity(q.quota)
	keys, err := q.keys(c, recent)
	if err != nil {
		return nil, err
	}
	rows, err := c.rowsInUse(q.quota, keys, recent)
	if err != nil {
		return nil, err
	}
	if q.key != nil && len(rows) == 0 {
		rows = []limiter.KeyUsage{untrackedUsage(q.quota, *q.key)}
	}
	return c.showLiveRows(q.quota, rows, recent, q.routeCost)
}

func (q bucketQuery) keys(c *call, recent activity) ([]quota.Key, error) {
	if q.key != nil {
		return []quota.Key{*q.key}, nil
	}
	return q.find(c, recent)
}
