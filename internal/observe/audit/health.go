package audit

import (
	"fmt"
	"strings"

	"github.com/authd-proxy/authd/internal/health"
)

// ReportTo makes the log keep its checks on board. Call it before Open.
func (l *Log) ReportTo(board *health.Board) {
	l.sinkCheck = board.Register("audit_sink_failing", health.Warning)
	l.setAsideCheck = board.Register("audit_entries_set_aside", health.Warning)
}

// updateHealth leaves out why a sink fails, because sys/health needs no token and the cause names addresses.
func (l *Log) updateHealth() {
	l.healthMu.Lock()
	defer l.healthMu.Unlock()
	var failing, setAside []string
	for _, s := range l.Stats() {
		if s.Err != nil {
			failing = append(failing, fmt.Sprintf("audit device %q cannot deliver its entries", s.Settings.Name))
		}
		if s.SetAside > 0 {
			setAside = append(setAside, fmt.Sprintf("audit device %q has entries that its sink refused", s.Settings.Name))
		}
	}
	l.sinkCheck.Set(strings.Join(failing, "; "))
	l.setAsideCheck.Set(strings.Join(setAside, "; "))
}
