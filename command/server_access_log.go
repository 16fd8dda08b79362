package command

// openAccessLog opens or reopens the access log that the current config names.
func (n *node) openAccessLog() error {
	log := n.files.Load().Settings.AccessLog
	commit, err := n.access.Prepare(log)
	if err == nil {
		commit()
		n.noteAccessLogCertificate(log)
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
