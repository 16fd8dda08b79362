package cluster

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/health"
	"github.com/authd-proxy/authd/internal/wallclock"
)

const (
	// clockWatchInterval is how often a node reads its host's clock.
	clockWatchInterval = 250 * time.Millisecond
	// clockCompareInterval is how often it asks the voters for theirs.
	clockCompareInterval = 5 * time.Second
	// clockCallTimeout also bounds the error of a reading, to half of it. It does not stretch with
	// performance_multiplier, since that error must stay well within wallclock.Tolerance.
	clockCallTimeout = 2 * time.Second
	// clockLevel is the feature level from which members compare their clocks.
	clockLevel feature.Level = 2
)

// clockReply is a wallclock.Reading, as times in Unix nanoseconds.
type clockReply struct {
	Host, Agreed int64
	Confirmed    bool
}

// nodeClock keeps wallclock.Now at the cluster's time.
type nodeClock struct {
	mu     sync.Mutex // guards keeper
	keeper *wallclock.Keeper
}

func hostOffset() time.Duration { return wallclock.System().Sub(wallclock.Base()) }

// update runs step, puts the time that results into effect, and returns this node's reading.
func (c *nodeClock) update(step func(*wallclock.Keeper)) wallclock.Reading {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.keeper == nil {
		c.keeper = wallclock.NewKeeper(hostOffset())
	}
	step(c.keeper)
	reading := c.keeper.Reading()
	wallclock.Correct(reading.Agreed)
	return reading
}

func (c *nodeClock) observe() wallclock.Reading {
	return c.update(func(k *wallclock.Keeper) { k.Observe(hostOffset(), wallclock.Base()) })
}

// watchClock compares clocks, and warns while the host's is wrong, until the node stops.
func (n *Node) watchClock() {
	check := n.config.Health.Register("clock_skew", health.Warning)
	var compared time.Time
	for ctxtime.Sleep(n.running, clockWatchInterval) {
		if time.Since(compared) >= clockCompareInterval {
			compared = time.Now()
			n.compareClocks(n.running)
		}
		check.Set(describeSkew(hostOffset() - n.clock.observe().Agreed))
	}
}

func describeSkew(skew time.Duration) string {
	if skew.Abs() <= wallclock.Tolerance {
		return ""
	}
	direction := "ahead of"
	if skew < 0 {
		direction = "behind"
	}
	return fmt.Sprintf("this host's clock is %s %s the cluster's time, which the node uses instead", skew.Abs().Round(time.Second), direction)
}

// confirmClock compares clocks at once, unless a majority has confirmed this node's time before. A node
// calls it before it serves or opens the ledger, since it may have started with a wrong clock.
func (n *Node) confirmClock(ctx context.Context) {
	if !n.clock.observe().Confirmed {
		n.compareClocks(ctx)
	}
}

// compareClocks asks the voters for the time, and returns as soon as a majority agrees.
func (n *Node) compareClocks(ctx context.Context) {
	if n.level() < clockLevel {
		n.clock.update((*wallclock.Keeper).FollowHost)
		return
	}
	voters := n.members().voters()
	answers := make(chan *wallclock.Reading, len(voters))
	for _, voter := range voters {
		go func() { answers <- n.readClock(voter) }()
	}
	var readings []wallclock.Reading
	for range voters {
		select {
		case <-ctx.Done():
			return
		case reading := <-answers:
			if reading != nil {
				readings = append(readings, *reading)
			}
		}
		var agreed bool
		n.clock.update(func(k *wallclock.Keeper) { agreed = k.FollowMajority(readings, len(voters)) })
		if agreed {
			return
		}
	}
	n.clock.update(func(k *wallclock.Keeper) { k.FollowBest(readings) })
}

// readClock returns nil if the member does not answer in time.
func (n *Node) readClock(member raft.Server) *wallclock.Reading {
	ctx, cancel := n.withTimeout(context.Background(), clockCallTimeout)
	defer cancel()
	asked := wallclock.Base()
	reply, err := n.calls.clock(ctx, targetOf(member), none{})
	took := wallclock.Base().Sub(asked)
	if err != nil || took > clockCallTimeout {
		return nil
	}
	midway := asked.Add(took / 2)
	return &wallclock.Reading{Host: time.Unix(0, reply.Host).Sub(midway), Agreed: time.Unix(0, reply.Agreed).Sub(midway), Confirmed: reply.Confirmed}
}

func (n *Node) serveClock(context.Context, none) (clockReply, error) {
	reading := n.clock.observe()
	base := wallclock.Base()
	return clockReply{Host: base.Add(reading.Host).UnixNano(), Agreed: base.Add(reading.Agreed).UnixNano(), Confirmed: reading.Confirmed}, nil
}
