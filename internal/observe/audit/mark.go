package audit

import (
	"fmt"
	"os"
	"strings"
)

// mark is a place in a spool: an offset, and the last entry before it. Marks are stored apart from the segments,
// so that they show what a damaged segment held.
type mark struct {
	offset int64
	chain
}

// writeMark overwrites a file of fixed size, as writeNumber does, and also ignores errors.
func writeMark(path string, m mark, sync bool) {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return
	}
	_, _ = fmt.Fprintf(file, "%-159s\n", fmt.Sprintf("%d %q %d %q", m.offset, m.stream, m.seq, m.mac))
	if sync {
		_ = file.Sync()
	}
	_ = file.Close()
}

// readMark returns false if the mark was lost, or the spool is from release 0.1, which wrote none.
func readMark(path string) (m mark, ok bool) {
	data, _ := os.ReadFile(path)
	if _, err := fmt.Sscanf(strings.TrimSpace(string(data)), "%d %q %d %q", &m.offset, &m.stream, &m.seq, &m.mac); err != nil {
		return mark{}, false
	}
	return m, true
}
