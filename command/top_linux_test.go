package command

import (
	"context"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/authd-proxy/authd/command/internal/api/apitest"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/testutil"
)

// terminal is a pseudo-terminal that keeps all that is written to it.
type terminal struct {
	file *os.File

	mu    sync.Mutex
	shown strings.Builder
}

func newTerminal(t *testing.T, size unix.Winsize) *terminal {
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	testutil.Must(t, err)
	t.Cleanup(func() { _ = master.Close() })
	testutil.Must(t, unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	testutil.Must(t, unix.IoctlSetWinsize(int(master.Fd()), unix.TIOCSWINSZ, &size))
	number, err := unix.IoctlGetUint32(int(master.Fd()), unix.TIOCGPTN)
	testutil.Must(t, err)
	term := &terminal{}
	term.file, err = os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	testutil.Must(t, err)
	t.Cleanup(func() { _ = term.file.Close() })
	go func() { _, _ = io.Copy(term, master) }()
	return term
}

func (term *terminal) Write(data []byte) (int, error) {
	term.mu.Lock()
	defer term.mu.Unlock()
	return term.shown.Write(data)
}

// awaitFrame returns the first whole frame that holds text, without authd's own control sequences.
func (term *terminal) awaitFrame(t *testing.T, text string) (found string) {
	testutil.Eventually(t, "a frame shows "+text, func() bool {
		term.mu.Lock()
		defer term.mu.Unlock()
		for frame := range strings.SplitAfterSeq(term.shown.String(), clearBelow) {
			if strings.Contains(frame, text) && strings.HasSuffix(frame, clearBelow) {
				found = frame
				return true
			}
		}
		return false
	})
	found = strings.TrimPrefix(strings.TrimPrefix(found, clearScreen), cursorHome+wrapOff)
	return strings.NewReplacer(clearLine, "", wrapOn+clearBelow, "", "\r\n", "\n").Replace(found)
}

func TestTopRefreshesInATerminalAndNamesStayText(t *testing.T) {
	t.Parallel()
	node := apitest.Start(t)
	send := func(requests int, name string) {
		for range requests {
			node.Top.Observe(&traffic.Record{Caller: traffic.NewCaller("corp", name), Start: time.Now()})
		}
	}
	send(3, "a\x1b]0;b\a\n\t\u009b\u202e")
	send(2, strings.Repeat("long", 50))
	for i := range 20 {
		send(1, fmt.Sprint(i))
	}
	const escaped = `corp:a\x1b]0;b\a\n\t\u009b\u202e `
	args := []string{"top", "-window=1h", "-address", node.URL, "-token", apitest.RootToken}
	if _, piped := offline(args...); !strings.Contains(piped, escaped) || !strings.Contains(piped, strings.Repeat("long", 50)) {
		t.Errorf("in a pipe, top prints:\n%s", piped)
	}

	term := newTerminal(t, unix.Winsize{Row: 10, Col: 100})
	run := func(ctx context.Context, more ...string) int {
		return process{ctx, strings.NewReader(""), term.file, io.Discard, func(string) string { return "" }}.run(append(args, more...))
	}
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	exited := make(chan int, 1)
	go func() { exited <- run(ctx) }()
	frame := term.awaitFrame(t, escaped)
	if strings.ContainsAny(frame, "\x1b\a\t\u009b\u202e") || strings.Count(frame, "\n") != 9 || !regexp.MustCompile(`\ncorp:[long]{46}… +2 `).MatchString(frame) {
		t.Errorf("the terminal shows:\n%q", frame)
	}
	send(9, "flooder")
	term.awaitFrame(t, "corp:flooder")
	interrupt()
	testutil.Equal(t, "the exit code", testutil.Receive(t, "top ends", exited), exitOK)

	for flag, want := range map[string]int{"-once": exitOK, "-format=json": exitOK, "-by=host": exitServer} {
		testutil.Equal(t, "the exit code with "+flag, run(t.Context(), flag), want)
	}
}
