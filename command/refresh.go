package command

import (
	"errors"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/authd-proxy/authd/command/internal/client"
	"github.com/authd-proxy/authd/internal/ctxtime"
)

const refreshInterval = time.Second

// The terminal's control sequences.
const (
	cursorHome  = "\x1b[H"
	clearScreen = "\x1b[2J"
	clearLine   = "\x1b[2K"
	clearBelow  = "\x1b[J"
	wrapOff     = "\x1b[?7l"
	wrapOn      = "\x1b[?7h"
)

// canRefresh reports whether a person is reading a table in a terminal that can be redrawn.
func (in *invocation) canRefresh() bool {
	return isTerminal(in.stdout) && in.getenv("TERM") != "dumb" && in.shared.format != "json" && in.shared.field == ""
}

// refresh shows what draw prints, again and again, until the command is interrupted. After the first frame it
// outlasts a node that is unreachable or busy, and shows the error in place of the frame.
func (in *invocation) refresh(draw func(frame *invocation, width int) error) error {
	ctx, stop := signal.NotifyContext(in.ctx, os.Interrupt, syscall.SIGTERM)
	defer stop()
	for first := true; ; first = false {
		var text strings.Builder
		frame := *in
		frame.ctx = ctx
		frame.stdout = &text
		frame.stderr = &text
		width, height := terminalSize(in.stdout)
		err := draw(&frame, width)
		switch {
		case ctx.Err() != nil:
			return nil // An interrupt is the usual way to end.
		case err != nil && (first || !mayPass(err)):
			return err
		case err != nil:
			frame.eprintf("Error: %v\nTrying again.", err)
		}
		if _, err := io.WriteString(in.stdout, screenOf(text.String(), height, first)); err != nil {
			return err
		}
		if !ctxtime.Sleep(ctx, refreshInterval) {
			return nil
		}
	}
}

// mayPass reports whether the same call may succeed later.
func mayPass(err error) bool {
	var failure *client.Error
	return errors.As(err, &failure) && failure.Status/100 != 4
}

// screenOf returns what replaces a terminal's content with as much of text as fits. It overwrites line by line,
// because clearing the whole screen each time would flicker.
func screenOf(text string, height int, first bool) string {
	var screen strings.Builder
	if first {
		screen.WriteString(clearScreen)
	}
	screen.WriteString(cursorHome + wrapOff)
	lines := strings.Split(strings.TrimSuffix(text, "\n"), "\n")
	// The last line is for the cursor.
	for _, line := range lines[:min(len(lines), max(height-1, 1))] {
		screen.WriteString(clearLine + line + "\n")
	}
	screen.WriteString(wrapOn + clearBelow)
	return screen.String()
}

// terminalSize returns the usual size if w does not report one.
func terminalSize(w io.Writer) (width, height int) {
	if file := fileOf(w); file != nil {
		if size, err := unix.IoctlGetWinsize(int(file.Fd()), unix.TIOCGWINSZ); err == nil && size.Col > 0 && size.Row > 0 {
			return int(size.Col), int(size.Row)
		}
	}
	return 80, 24
}
