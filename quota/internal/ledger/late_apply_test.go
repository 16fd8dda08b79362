package ledger_test

import (
	"testing"
)

func TestADeposedLeaderDoesNotRepeatACheckpointThatItKnewWasCommitted(t *testing.T) {
	c := newCluster(t, strict(slow(10)))
	var late [][]byte
	for remaining := int64(9); remaining > 7; remaining-- {
		c.a.sends(askFor(1))
		late = append(late, c.cut())
		c.leader.Committed(c.term, true, c.now)
		c.a.isAdmittedLeaving(remaining)
	}
	c.leader.Follow()
	for _, checkpoint := range late {
		c.apply(checkpoint)
		c.hasRemaining(c.leader, 8)
	}
	c.hasRemaining(c.follower, 8)
}
