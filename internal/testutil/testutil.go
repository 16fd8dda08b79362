// Package testutil holds the helpers that the tests of several packages share.
package testutil

import (
	"testing"
	"time"
)

// Timeout bounds every wait of a test. It is long because a busy machine is no failure.
const Timeout = 60 * time.Second

// Must ends the test if err is not nil.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually polls until holds returns true, and ends the test after Timeout.
// what names the condition in the failure's message.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	const maxPause = 10 * time.Millisecond
	deadline := time.Now().Add(Timeout)
	for pause := time.Millisecond; !holds(); pause = min(2*pause, maxPause) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting for: %s", what)
		}
		time.Sleep(pause)
	}
}
