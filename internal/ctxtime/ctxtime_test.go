package ctxtime

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

func TestSleepEndsWithItsTimeOrItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 90*time.Second)
		defer cancel()
		for _, want := range []struct {
			asked, slept time.Duration
			alive        bool
		}{{time.Minute, time.Minute, true}, {time.Minute, 30 * time.Second, false}, {0, 0, false}} {
			began := time.Now()
			alive := Sleep(ctx, want.asked)
			if slept := time.Since(began); alive != want.alive || slept != want.slept {
				t.Errorf("slept %v and reported %v, want %+v", slept, alive, want)
			}
		}
	})
}
