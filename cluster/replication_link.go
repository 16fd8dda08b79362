package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/authd-proxy/authd/cluster/internal/peer"
	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/policy"
)

const (
	// heartbeatInterval is how often each node of a secondary asks for the primary's position.
	heartbeatInterval = 500 * time.Millisecond
	// primaryTimeout bounds that call. It covers a new connection, and an election on the primary.
	primaryTimeout = 3 * time.Second
	// freshContact is how long the outcome of that call stands in for another.
	freshContact = 250 * time.Millisecond
	// cutOffAfter is how long the primary must have been silent before a failed call means that the node is cut off.
	cutOffAfter = 2 * time.Second
)

// primaryContact is the outcome of one search for the primary.
type primaryContact struct {
	at       time.Time
	address  string
	position primaryPosition
	// err wraps ErrNoPrimary.
	err error
}

// primaryLink is what one node of a secondary knows of its primary.
type primaryLink struct {
	mu   sync.Mutex
	last primaryContact
	// reached is the last contact without an error, and behind the oldest whose position the node may not have reached.
	reached, behind primaryContact
	// epoch is the highest that any cluster has claimed.
	epoch uint64
	// failures counts, by address, the calls that have failed in a row.
	failures map[string]int
	// pullError is why the last pull failed, on the leader.
	pullError error
}

func (l *primaryLink) highestEpoch() uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.epoch
}

func (l *primaryLink) lastContact() primaryContact {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.last
}

// isCutOff is true before the first contact too.
func (l *primaryLink) isCutOff() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.reached.at.IsZero() || (l.last.err != nil && time.Since(l.reached.at) > cutOffAfter)
}

// isDown reports whether an address has failed twice, which one slow answer does not explain.
func (l *primaryLink) isDown(address string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.failures[address] >= 2
}

// judge returns the answer of one address, with an error if the cluster may not follow it.
func (l *primaryLink) judge(answer primaryContact, r policy.Replication) primaryContact {
	l.mu.Lock()
	defer l.mu.Unlock()
	if claimed := answer.position.Primary; answer.err == nil {
		l.epoch = max(l.epoch, claimed.Epoch)
		answer.err = r.MayFollow(claimed)
		if answer.err == nil && claimed.Epoch < l.epoch {
			answer.err = fmt.Errorf("cluster %q is an old primary: it has epoch %d, and another has epoch %d", claimed.Name, claimed.Epoch, l.epoch)
		}
	}
	if l.failures == nil {
		l.failures = map[string]int{}
	}
	l.failures[answer.address]++
	if answer.err == nil {
		l.failures[answer.address] = 0
	}
	return answer
}

func (l *primaryLink) note(c primaryContact, r policy.Replication) primaryContact {
	l.mu.Lock()
	defer l.mu.Unlock()
	c.at = time.Now()
	l.last = c
	if c.err != nil {
		return c
	}
	l.reached = c
	if l.behind.position.Primary != c.position.Primary || l.behind.position.reachedBy(r) || l.behind.position.Sequence > c.position.Sequence {
		l.behind = c
	}
	return c
}

func (l *primaryLink) notePull(err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.pullError = err
}

// findPrimary asks every address at once, and returns the first answer of a primary that the cluster may follow.
func (n *Node) findPrimary(ctx context.Context) primaryContact {
	addresses := n.primaryAddresses()
	answers := make(chan primaryContact, len(addresses))
	for _, address := range addresses {
		// Each call outlives this one, since a slower answer may be of a later epoch.
		go func() { answers <- n.askPosition(address) }()
	}
	var reasons []string
	for range addresses {
		select {
		case answer := <-answers:
			if answer.err == nil {
				return n.link.note(answer, n.replication())
			}
			reasons = append(reasons, fmt.Sprintf("%s: %v", answer.address, answer.err))
		case <-ctx.Done():
			return primaryContact{err: fmt.Errorf("%w: %w", ErrNoPrimary, ctx.Err())}
		}
	}
	if len(addresses) == 0 {
		reasons = []string{"this node has no replication.primary; set that, or run `authd operator replication promote`"}
	}
	slices.Sort(reasons)
	return n.link.note(primaryContact{err: fmt.Errorf("%w: %s", ErrNoPrimary, strings.Join(reasons, "; "))}, n.replication())
}

func (n *Node) askPosition(address string) primaryContact {
	ctx, cancel := n.withTimeout(context.Background(), n.scaled(primaryTimeout))
	defer cancel()
	answer := primaryContact{address: address}
	answer.position, answer.err = n.calls.primary.position(ctx, peer.Target{Address: address}, n.greeting())
	if errors.Is(answer.err, context.DeadlineExceeded) {
		answer.err = errors.New("no answer in time")
	}
	return n.link.judge(answer, n.replication())
}

// recentPrimary is findPrimary, unless that has only just run.
func (n *Node) recentPrimary(ctx context.Context) primaryContact {
	if last := n.link.lastContact(); time.Since(last.at) < freshContact {
		return last
	}
	return n.findPrimary(ctx)
}

// watchPrimary runs on every node, so that each can say whether it is cut off or behind. On a promoted
// cluster it tells the old primary of the new epoch, and finds a later primary.
func (n *Node) watchPrimary() {
	for wait := retryInterval; ctxtime.Sleep(n.running, wait); {
		if n.isReady() && (len(n.primaryAddresses()) > 0 || n.replication().Secondary) {
			n.findPrimary(n.running)
		}
		if n.isReady() || n.config.Replication == nil {
			wait = heartbeatInterval
		}
	}
}
