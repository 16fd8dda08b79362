package agent

import (
	"maps"
	"math"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// group is the cells of one quota.
type group struct {
	*bucket.Rule
	cells []*cell
}

// cell is what a node knows of one key. A key that is merely asked about has none.
type cell struct {
	ref   bucket.Ref
	rule  *bucket.Rule
	shard int
	// place is the cell's index in its group.
	place int
	// pins counts the waiting requests that refer to the cell.
	pins int

	refusal *refusal
	grant   *grant
	slots   *slots
	// own is the bucket of a quota that each node keeps for itself.
	own   *ownBucket
	share *share
}

func (c *cell) shape() *bucket.Shape { return c.rule.Shape(c.ref.Key) }

func refOf(charge *quota.Charge) bucket.Ref {
	return bucket.Ref{Quota: charge.Quota.ID, Key: charge.Key}
}

// find returns ref's cell, or nil, and holds its shard.
func (a *Agent) find(ref bucket.Ref) *cell {
	shard := a.shardOf(&ref)
	a.hold(shard)
	return a.shards[shard].cells[ref]
}

// current returns this node's version of d, or d itself if it has none.
func (a *Agent) current(d *quota.Definition) *quota.Definition {
	if known := a.quotas.ByID(d.ID); known != nil {
		return known
	}
	return d
}

// open returns key's cell, which is made whether or not there is room.
func (a *Agent) open(d *quota.Definition, key quota.Key) *cell {
	ref := bucket.Ref{Quota: d.ID, Key: key}
	if c := a.find(ref); c != nil {
		return c
	}
	g := a.groups.Get(d.ID)
	if g == nil {
		g = &group{Rule: bucket.NewRule(a.current(d))}
		a.groups.Put(d.ID, g)
	}
	c := &cell{ref: ref, rule: g.Rule, shard: a.shardOf(&ref), place: len(g.cells)}
	g.cells = append(g.cells, c)
	s := &a.shards[c.shard]
	if s.cells == nil {
		s.cells = map[bucket.Ref]*cell{}
	}
	s.cells[ref] = c
	s.peak = max(s.peak, len(s.cells)+1)
	a.cells++
	return c
}

// openIfRoom returns nil in place of a cell that would go beyond MaxKeys.
func (a *Agent) openIfRoom(d *quota.Definition, key quota.Key) *cell {
	if c := a.find(bucket.Ref{Quota: d.ID, Key: key}); c != nil || a.cells >= a.config.MaxKeys {
		return c
	}
	return a.open(d, key)
}

// openBucket makes room for key's cell if it can, and else returns the quota's overflow cell.
func (a *Agent) openBucket(d *quota.Definition, key quota.Key) *cell {
	if c := a.openIfRoom(d, key); c != nil {
		return c
	}
	if !a.evict() {
		a.stats.Overflowed++
		key = bucket.Overflow()
	}
	return a.open(d, key)
}

func (a *Agent) drop(c *cell) {
	g := a.groups.Get(c.ref.Quota)
	last := len(g.cells) - 1
	g.cells[c.place] = g.cells[last]
	g.cells[c.place].place = c.place
	g.cells[last] = nil
	g.cells = g.cells[:last]
	switch {
	case last == 0:
		a.groups.Delete(c.ref.Quota)
	case last < cap(g.cells)/8:
		g.cells = append([]*cell(nil), g.cells...)
	}
	s := &a.shards[c.shard]
	delete(s.cells, c.ref)
	if s.peak > 64 && len(s.cells) < s.peak/8 {
		smaller := make(map[bucket.Ref]*cell, len(s.cells))
		maps.Copy(smaller, s.cells)
		s.cells = smaller
		s.peak = len(smaller)
	}
	a.cells--
}

// rewrite moves a group to a new version of its quota, keeping what was spent.
func (a *Agent) rewrite(g *group, d *quota.Definition) {
	old := g.Rule
	g.Rule = bucket.NewRule(d)
	for _, c := range g.cells {
		a.hold(c.shard)
		c.rule = g.Rule
		if old.Revision == d.Revision {
			continue
		}
		a.giveBack(c)
		c.refusal = nil
		a.rewriteOwn(c, old)
		a.rewriteShare(c)
		a.rewriteSlots(c)
	}
}

// retire lets the waiters of a deleted quota through. Its cells go as they fall idle.
func (a *Agent) retire(g *group) {
	if g.Max == math.MaxInt32 {
		return
	}
	gone := *g.Definition
	gone.Revision = math.MaxUint64
	gone.Max = math.MaxInt32
	if gone.Measure == quota.Slots {
		gone.Consistency = quota.Node
		a.rewrite(g, &gone)
		return
	}
	g.Rule = bucket.NewRule(&gone)
	for _, c := range g.cells {
		a.hold(c.shard)
		a.clear(c)
	}
}

// clear forgets all that was spent and refused in c.
func (a *Agent) clear(c *cell) {
	a.giveBack(c)
	c.refusal = nil
	c.share = nil
	a.owing.Delete(c.ref)
	if c.own != nil {
		c.own.meter = newMeter(c.shape(), bucket.State{}, a.now)
		a.unpark(c)
	}
}

// upkeep is how far the agent has got in dropping cells.
type upkeep struct {
	sweeper, evicter cursor
	sweepAt, trimAt  bucket.Time
}

type cursor struct{ group, place int }

// at returns the cell at or after c and holds its shard. At the end it returns nil, and c starts again.
func (a *Agent) at(c *cursor) *cell {
	for ; c.group < a.groups.Len(); c.group, c.place = c.group+1, 0 {
		if cells := a.groups.At(c.group).cells; c.place < len(cells) {
			a.hold(cells[c.place].shard)
			return cells[c.place]
		}
	}
	*c = cursor{}
	return nil
}

func (a *Agent) sweep() {
	if a.now < a.sweepAt {
		return
	}
	for budget := 2048 + a.cells/512; budget > 0; budget-- {
		c := a.at(&a.sweeper)
		if c == nil {
			a.sweepAt = a.now.Add(250 * time.Millisecond)
			return
		}
		if a.idle(c) {
			a.drop(c)
		} else {
			a.sweeper.place++
			budget -= 7
		}
	}
}

func (c *cell) inUse() bool { return c.pins > 0 || c.slots != nil || c.grant != nil }

func (a *Agent) idle(c *cell) bool {
	// A refusal that would last for days is asked for again, sooner than keep its cell so long.
	remembers := c.refusal != nil && a.now < min(c.refusal.until, c.refusal.heardAt.Add(refusalLife))
	return a.shareIdle(c) && !c.inUse() && !remembers && (c.own == nil || c.own.read(a.now).Idle())
}

// evict drops the fullest of the next few cells, but never one that is in use or blocked.
func (a *Agent) evict() bool {
	var fullest *cell
	least := math.Inf(1)
	for range 32 {
		c := a.at(&a.evicter)
		if c == nil {
			continue
		}
		a.evicter.place++
		var state bucket.State
		if c.own != nil {
			state = c.own.read(a.now)
		} else if c.share != nil {
			state = c.share.read(a.now)
		}
		kept := c.inUse() || state.BlockedUntil != 0 || c.ref.Key == bucket.Overflow() || (c.share != nil && c.share.deferred != 0)
		if emptiness := state.Spent / float64(c.shape().Burst); !kept && emptiness < least {
			fullest = c
			least = emptiness
		}
	}
	if fullest != nil {
		a.owing.Delete(fullest.ref)
		a.drop(fullest)
	}
	return fullest != nil
}
