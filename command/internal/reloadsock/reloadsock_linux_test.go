package reloadsock

import (
	"errors"
	"net"
	"os"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestOnlyRootAndTheOwnUserMayCall(t *testing.T) {
	for caller, want := range map[int]bool{0: true, 1000: true, 1001: false} {
		testutil.Equal(t, "whether the user may call", mayCall(caller, 1000), want)
	}
}

func TestASocketOfAnotherProcessIsNotBelieved(t *testing.T) {
	// No process has so high an id.
	other := 1<<30 + os.Getpid()
	listener, err := net.Listen("unix", addressOf(other))
	testutil.Must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	if err := Call(t.Context(), other); !errors.Is(err, ErrNoSocket) {
		t.Errorf("got %v", err)
	}
}
