package logdedup

import (
	"testing"
	"time"
)

func TestThrottleAllowsOnlyTheFirstLine(t *testing.T) {
	var throttle Throttle
	first := throttle.Allow()
	second := throttle.Allow()
	if !first || second {
		t.Errorf("Allow returned %t and then %t, want true and then false", first, second)
	}
}

func TestANoisySubjectIsCountedAndHidesNoOther(t *testing.T) {
	var throttle SubjectThrottle
	now := time.Now()
	for i := range LinesPerSubject + 3 {
		if _, ok := throttle.Allow("noisy", now); ok != (i < LinesPerSubject) {
			t.Errorf("line %d: Allow returned %t", i+1, ok)
		}
	}
	if skipped, ok := throttle.Allow("other", now); !ok || skipped != 0 {
		t.Errorf("another subject got %d, %t, want 0, true", skipped, ok)
	}
	if skipped, ok := throttle.Allow("noisy", now.Add(throttleWindow)); !ok || skipped != 3 {
		t.Errorf("the next window began with %d, %t, want 3, true", skipped, ok)
	}
}
