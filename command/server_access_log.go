package command

// openAccessLog opens or reopens the access log that the current config names.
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
