package proxy

import "time"

const defaultMaxTarpitted = 1000

// isTarpitted reports whether a rule has asked for the refusal to be delayed.
func (d *decision) isTarpitted() bool { return d.rules != nil && d.rules.tarpit != 0 }

// waitInTarpit waits out the rule's delay. It returns at once if max_tarpitted requests are
// waiting already, and early if the client leaves or the proxy shuts down.
func (d *decision) waitInTarpit() {
	p := d.proxy
	maxTarpitted := int64(defaultMaxTarpitted)
	if configured := d.tables.config.MaxTarpitted; configured != nil {
		maxTarpitted = int64(*configured)
	}
	waiting := p.tarpitted.Add(1)
	defer p.tarpitted.Add(-1)
	if waiting > maxTarpitted {
		return
	}
	select {
	case <-time.After(d.rules.tarpit):
	case <-d.Request.Context().Done():
	case <-p.stopping.Done():
	}
}
