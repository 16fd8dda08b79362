package peer

import (
	"errors"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/feature"
)

func TestDialsToADeadMemberBackOff(t *testing.T) {
	for expect, longest := range map[int]time.Duration{3: maxDialDelay, 1: maxSoloDialDelay} {
		dead := Identity{NodeID: "n2", ClusterID: "c", Level: feature.Current, BootstrapExpect: expect}
		n := &Network{known: map[string]Identity{"n2": dead}, outages: map[string]outage{}}
		const step = 50 * time.Millisecond
		now := time.Now()
		last := now
		var gap time.Duration
		for range 2000 {
			now = now.Add(step)
			if n.admitDial("n2", now) == nil {
				n.noteFailedDial("n2", errors.New("refused"), now)
				gap = now.Sub(last)
				last = now
			}
		}
		if gap != longest {
			t.Errorf("with bootstrap_expect %d, dials are %s apart, want %s", expect, gap, longest)
		}
		n.remember(dead)
		if err := n.admitDial("n2", last); err != nil {
			t.Errorf("after the member's hello: %v", err)
		}
	}
}
