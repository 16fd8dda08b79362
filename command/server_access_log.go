package command

import "github.com/authd-proxy/authd/internal/metrics"

// openAccessLog opens the log of the files that were last loaded.
func (n *node) openAccessLog() error {
	commit, err := n.access.Prepare(n.files.Load().Settings.AccessLog)
	if err == nil {
		commit()
	}
	return err
}

func (n *node) closeAccessLog() {
	if n.access == nil {
		return
	}
	// A reload through the API may still be running.
	n.reloading.Lock()
	defer n.reloading.Unlock()
	n.access.Close()
}

func (n *node) reportAccessLog(s metrics.Scrape) {
	s.Counter("access_log_dropped_total", "Lines that the access log's destination did not take.", float64(n.access.Dropped()))
}
