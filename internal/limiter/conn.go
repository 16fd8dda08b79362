package limiter

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"time"

	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/quota/accounts"
)

const (
	// dialTimeout covers the handshake with a distant or busy leader.
	dialTimeout    = 5 * time.Second
	redialPause    = 50 * time.Millisecond
	readBufferSize = 32 << 10
)

// followLeader keeps the agent connected to the ledger of whichever node leads.
func (l *Limiter) followLeader(cluster Cluster) {
	for l.ctx.Err() == nil {
		ctx, disconnect := context.WithCancel(l.ctx)
		l.disconnect.Store(&disconnect)
		var err error
		leader := l.agent.Leader()
		switch leader {
		case "":
			<-ctx.Done()
		case l.node:
			err = l.connectLocally(ctx)
		default:
			err = l.connectTo(ctx, cluster, leader)
		}
		if ctx.Err() == nil {
			l.logger.Debug("connection to the leader's ledger failed", "leader", leader, "error", err)
		}
		ctxtime.Sleep(ctx, redialPause)
		disconnect()
	}
}

func (l *Limiter) connectTo(ctx context.Context, cluster Cluster, leader string) error {
	dialing, cancel := context.WithTimeout(ctx, l.multiplier.Scale(dialTimeout))
	conn, err := cluster.DialLedger(dialing, leader)
	cancel()
	if err != nil {
		return err
	}
	return l.pumpFrames(ctx, conn, l.agentReady,
		func(frames []byte) []byte { return l.agent.Flush(leader, frames, l.clock.now()) }, l.deliverToAgent)
}

func (l *Limiter) deliverToAgent(frame []byte) error { return l.agent.Receive(frame, l.clock.now()) }

// connectLocally passes the same frames as a socket would, between this node's agent and its own ledger.
func (l *Limiter) connectLocally(ctx context.Context) (err error) {
	defer l.ledger.attach(l.node, l.agentReady)()
	var frames, frame []byte
	var r bytes.Reader
	deliver := func(receive func([]byte) error) {
		for r.Reset(frames); err == nil && r.Len() > 0; {
			if frame, err = accounts.ReadFrame(&r, frame); err == nil {
				err = receive(frame)
			}
		}
	}
	for err == nil {
		frames = l.agent.Flush(l.node, frames[:0], l.clock.now())
		deliver(func(frame []byte) error { return l.deliverToLedger(l.node, frame) })
		frames = l.flushLedger(l.node, frames[:0])
		deliver(l.deliverToAgent)
		if !l.agentReady.await(ctx) {
			break
		}
	}
	return err
}

// A connection is closed after maxSilences checks in a row at which no frame had arrived. Dialling again
// is faster than waiting for TCP's retransmissions. A healthy session has a frame five times a second.
const (
	silenceCheckInterval = 300 * time.Millisecond
	maxSilences          = 3
)

var errSilent = errors.New("the peer timed out: no frame was received")

// pumpFrames carries frames both ways until ctx ends or conn fails, and closes conn. Messages queued
// during one write go into the next, so batching needs no timer.
func (l *Limiter) pumpFrames(ctx context.Context, conn net.Conn, ready signal, flush func([]byte) []byte, receive func([]byte) error) error {
	ctx, end := context.WithCancelCause(ctx)
	heard := newSignal()
	var both sync.WaitGroup
	both.Go(func() { end(readFrames(bufio.NewReaderSize(conn, readBufferSize), heard, receive)) })
	both.Go(func() { end(writeFrames(ctx, conn, ready, flush)) })
	// One ticker is cheaper than setting a deadline for every read and write.
	watchdog := time.NewTicker(l.multiplier.Scale(silenceCheckInterval))
	defer watchdog.Stop()
	for silences := 0; ctx.Err() == nil; {
		select {
		case <-ctx.Done():
		case <-watchdog.C:
			select {
			case <-heard:
				silences = 0
			default:
				silences++
				if silences == maxSilences {
					end(errSilent)
				}
			}
		}
	}
	// Closing a TLS connection writes an alert. The deadline keeps that from blocking on a peer that does
	// not read.
	_ = conn.SetDeadline(time.Now())
	_ = conn.Close()
	both.Wait()
	return context.Cause(ctx)
}

func readFrames(r io.Reader, heard signal, receive func([]byte) error) (err error) {
	var frame []byte
	for err == nil {
		if frame, err = accounts.ReadFrame(r, frame); err == nil {
			heard.raise()
			err = receive(frame)
		}
	}
	return err
}

func writeFrames(ctx context.Context, w io.Writer, ready signal, flush func([]byte) []byte) error {
	var frames []byte
	for {
		frames = flush(frames[:0])
		if len(frames) > 0 {
			if _, err := w.Write(frames); err != nil {
				return err
			}
		}
		if !ready.await(ctx) {
			return nil
		}
	}
}
