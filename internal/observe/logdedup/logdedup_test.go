package logdedup

import (
	"io"
	"net"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"
)

func TestLibraryLogsARealErrorOnceAndItsOwnClosingNever(t *testing.T) {
	var log strings.Builder
	logger := Library(hclog.New(&hclog.LoggerOptions{Output: &log, DisableTime: true}))
	logger.Error("cannot read", "error", &net.OpError{Op: "read", Err: net.ErrClosed})
	logger.Error("cannot read", "error", io.EOF)
	logger.Error("cannot read", "error", io.ErrUnexpectedEOF)
	if got, want := log.String(), "[ERROR] cannot read: error=EOF\n"; got != want {
		t.Errorf("logged %q, want %q", got, want)
	}
}
