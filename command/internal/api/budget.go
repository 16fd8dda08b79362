package api

import (
	"context"
	"net/http"
	"strings"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/authd-proxy/authd/internal/policy"
)

// The bounds on the calls that share one budget.
const (
	maxCalls = 1024
	// maxBulkReads bounds the answers that are being built whose size grows with the policy.
	maxBulkReads = 2
	// maxTransferBytes bounds the bodies that are being received, and the large answers that are being sent.
	maxTransferBytes = 32 << 20
	// maxHashes bounds the passwords that are being hashed, at 19 MiB each.
	maxHashes = 2
	// maxWorkBytes bounds the memory of decoded bodies.
	maxWorkBytes = 64 << 20
	// budgetTimeout is how long a call waits for its share.
	budgetTimeout = 3 * time.Second
)

const (
	// A decoded body takes about byteCost for each byte and valueCost for each value, with its garbage.
	byteCost, valueCost = 8, 256
	// maxValues bounds the values in a body. Only root writes long lists and whole policies.
	maxValues, maxRootValues = 50_000, 4_000_000
	// maxPlanValues is for a dry run of apply below root. It fits maxWorkBytes.
	maxPlanValues = 250_000
	// smallTransfer is the size up to which maxCalls is bound enough.
	smallTransfer = 16 << 10
)

// pool is an amount of something that calls share.
type pool struct {
	*semaphore.Weighted
	size int64
}

func newPool(size int64) pool { return pool{semaphore.NewWeighted(size), size} }

// budget bounds the memory of many calls together.
type budget struct{ calls, bulkReads, hashes, transfer, work pool }

func newBudget() *budget {
	return &budget{newPool(maxCalls), newPool(maxBulkReads), newPool(maxHashes), newPool(maxTransferBytes), newPool(maxWorkBytes)}
}

// budgets are separate, so that no other caller can keep root from revoking its token.
type budgets struct{ root, belowRoot, scoped, anonymous *budget }

func (c *call) budget() *budget {
	if c.isScoped() {
		return c.server.budgets.scoped
	}
	switch c.caller.policy {
	case policy.Root:
		return c.server.budgets.root
	case "":
		return c.server.budgets.anonymous
	default:
		return c.server.budgets.belowRoot
	}
}

var errBusy = failf(http.StatusServiceUnavailable, "this node is busy with other admin calls; try again")

// take waits for amount of p, and returns the function that gives it back. A call that needs more than p has takes
// all of it, and so runs alone.
func (c *call) take(p pool, amount int64) (release func(), err error) {
	amount = min(amount, p.size)
	ctx, cancel := context.WithTimeout(c.ctx, budgetTimeout)
	defer cancel()
	if p.Acquire(ctx, amount) != nil {
		return nil, errBusy
	}
	return func() { p.Release(amount) }, nil
}

// hold takes amount of p until the answer has been sent.
func (c *call) hold(p pool, amount int64) error {
	release, err := c.take(p, amount)
	if err == nil {
		c.held = append(c.held, release)
	}
	return err
}

func (c *call) releaseHeld() {
	for _, release := range c.held {
		release()
	}
	if c.counted != nil {
		c.counted.calls.Release(1)
	}
}

func (c *call) holdTransfer(size int64) error {
	if size <= smallTransfer {
		return nil
	}
	return c.hold(c.budget().transfer, size)
}

// holdDecoded reserves the memory that decoding raw will take.
func (c *call) holdDecoded(raw []byte) error {
	values := countValues(raw)
	most := maxValues
	if c.isRoot() {
		most = maxRootValues
	} else if c.route.scope == scopeWholePolicy {
		most = maxPlanValues
	}
	if values > most {
		return failf(http.StatusRequestEntityTooLarge, "the body has more than %d values", most)
	}
	cost := int64(byteCost*len(raw) + valueCost*values)
	if cost <= smallTransfer {
		return nil
	}
	return c.hold(c.budget().work, cost)
}

// countValues returns an upper bound on the values in JSON or in a form, in any encoding that parseBody takes.
func countValues(raw []byte) int {
	count := 1
	for _, b := range raw {
		if b == ',' || b == '[' || b == '{' || b == '&' {
			count++
		}
	}
	return count
}

// seal hashes the password of object, if it has one, in its turn. maxCalls bounds the wait.
func (c *call) seal(state *policy.State, object policy.Object) error {
	if user, ok := object.(*policy.User); ok && user.Password != nil {
		if c.budget().hashes.Acquire(c.ctx, 1) != nil {
			return errBusy
		}
		defer c.budget().hashes.Release(1)
	}
	policy.NewSealer(state.Salt()).Seal(object)
	return nil
}

// handleWithinBudget runs the route's handler if the caller's budget has room for it.
func (c *call) handleWithinBudget() (*reply, error) {
	b := c.budget()
	if !b.calls.TryAcquire(1) {
		return nil, errBusy
	}
	c.counted = b
	if !c.isBulkRead() {
		return c.handleAndHoldAnswer()
	}
	if !c.route.local {
		// Reading the policy may wait for a leader, which must not hold up the reads that need none.
		if _, err := c.view(); err != nil {
			return nil, err
		}
	}
	release, err := c.take(b.bulkReads, 1)
	if err != nil {
		return nil, err
	}
	defer release()
	return c.handleAndHoldAnswer()
}

// handleAndHoldAnswer counts the answer to a read against the budget until the client has taken it. The answer to a
// write is never withheld, since the write has happened.
func (c *call) handleAndHoldAnswer() (*reply, error) {
	answer, err := c.handle()
	if err != nil || answer == nil || !c.isRead() {
		return answer, err
	}
	size := int64(len(answer.body))
	if c.route.scrape {
		size = maxTransferBytes / 8 // a scrape is built as it is sent
	}
	return answer, c.holdTransfer(size)
}

// isBulkRead reports whether the answer can be as large as the policy, or takes a pass over all of it.
func (c *call) isBulkRead() bool {
	hasPrefix := func(prefix string) bool { return strings.HasPrefix(c.route.path, prefix) }
	large := c.route.scope == scopeWholePolicy || hasPrefix(sys+"lists/") || hasPrefix(sys+"maps/") || hasPrefix(raftPath+"snapshot")
	return c.method == methodList || (c.isRead() && large)
}
