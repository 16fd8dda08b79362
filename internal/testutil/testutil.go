// Package testutil holds the helpers that the tests of several packages share.
package testutil

import (
	"fmt"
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

// Equal fails the test if got is not want. what names the value in the failure's message.
func Equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %.300s, want %.300s", what, fmt.Sprint(got), fmt.Sprint(want))
	}
}

// Receive returns the next value of c, and ends the test after Timeout.
func Receive[T any](t testing.TB, what string, c <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-c:
	case <-time.After(Timeout):
		t.Fatalf("timed out waiting for: %s", what)
	}
	return value
}
