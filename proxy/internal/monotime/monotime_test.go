package monotime

import (
	"testing"
	"time"
)

func TestDeadlinesConvertBothWays(t *testing.T) {
	for _, want := range []Time{0, 1, Now().Add(time.Hour)} {
		if got := FromDeadline(want.Deadline()); got != want {
			t.Errorf("got %d, want %d", got, want)
		}
	}
	if deadline := Time(0).Deadline(); !deadline.IsZero() {
		t.Errorf("an unset time is the deadline %v", deadline)
	}
	if got := FromDeadline(time.Unix(1, 0)); got != 1 {
		t.Errorf("a deadline long past is %d, want 1", got)
	}
}
