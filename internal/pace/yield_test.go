package pace

import (
	"testing"
	"time"
)

func TestALongLoopPausesForAtMostHalfItsTime(t *testing.T) {
	start := time.Unix(1_800_000_000, 0)
	at := func(microseconds int) time.Time { return start.Add(time.Duration(microseconds) * time.Microsecond) }
	var s stretch
	if s.isOver(at(0)) || s.isOver(at(900)) || !s.isOver(at(1000)) {
		t.Error("a loop must pause after its first millisecond, and not before")
	}
	s.begin(at(9000))
	if s.isOver(at(16_900)) || !s.isOver(at(17_000)) {
		t.Error("after a pause of 8 ms, a loop must run for 8 ms")
	}
	if s.isOver(at(1_000_000)) {
		t.Error("calls that are a second apart made a pause")
	}
}
