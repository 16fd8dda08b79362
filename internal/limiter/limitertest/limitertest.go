// Package limitertest gives tests a limiter that needs no cluster.
package limitertest

import (
	"context"
	"errors"
	"net"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/limiter"
)

// Alone returns a running limiter that leads a cluster of one, whose log commits at once. The caller closes it.
func Alone(logger hclog.Logger) *limiter.Limiter {
	const id = "n1"
	l := limiter.New(limiter.Config{NodeID: id, Logger: logger})
	l.Start(alone{l})
	l.SetMembers([]string{id})
	l.SetLevel(feature.Current)
	l.SetLeader(id, 1)
	l.Lead(1)
	return l
}

type alone struct{ limiter *limiter.Limiter }

func (alone) DialLedger(context.Context, string) (net.Conn, error) {
	return nil, errors.New("there is no other node")
}

func (a alone) CommitCheckpoint(_ context.Context, _ uint64, checkpoint []byte) error {
	return a.limiter.ApplyCheckpoint(checkpoint)
}

func (alone) ConfirmLeadership(context.Context, uint64) error { return nil }
