package command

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
	n.reloadMu.Lock()
	defer n.reloadMu.Unlock()
	n.access.Close()
}
