package command

import (
	"context"
	"time"

	"github.com/authd-proxy/authd/command/internal/tracing"
	"github.com/authd-proxy/authd/internal/observe/certexpiry"
	"github.com/authd-proxy/authd/internal/settings"
)

func (n *node) startTracing() error {
	n.tracer = tracing.New(n.id, n.logger.Named("tracing"), n.health)
	commit, err := n.prepareTracing(n.startSettings.Tracing)
	if err == nil {
		commit()
	}
	return err
}

// prepareTracing checks block, which may be nil, and returns the function that puts it to use.
func (n *node) prepareTracing(block *settings.Tracing) (commit func(), err error) {
	switchTracer, err := n.tracer.Prepare(block)
	if err != nil {
		return nil, err
	}
	var certificates []certexpiry.Certificate
	if block != nil {
		certificates = clientCertificates(certexpiry.Tracing, "", block.TLS)
	}
	return func() {
		switchTracer()
		n.tracingCertificates.Store(&certificates)
	}, nil
}

// closeTracing sends the last spans. A dead collector holds it up only briefly.
func (n *node) closeTracing() {
	const flushTimeout = 3 * time.Second
	if n.tracer == nil {
		return
	}
	// A reload through the API may still be running.
	n.reloadMu.Lock()
	defer n.reloadMu.Unlock()
	ctx, cancel := context.WithTimeout(context.Background(), flushTimeout)
	defer cancel()
	n.tracer.Close(ctx)
}
