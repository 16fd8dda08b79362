package cluster

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

const (
	gatherTimeout = 2 * time.Second
	maxGatherSize = 4 << 20
)

// Reply is one member's answer to Gather.
type Reply struct {
	NodeID string
	Body   []byte
	Err    error
}

type question struct {
	Topic string
	Body  []byte
}

type topics struct {
	mu       sync.Mutex
	handlers map[string]func(context.Context, []byte) ([]byte, error)
}

// Handle sets how this node answers Gather on a topic. The handler must return
// once its context ends.
func (n *Node) Handle(topic string, handler func(context.Context, []byte) ([]byte, error)) {
	n.topics.mu.Lock()
	defer n.topics.mu.Unlock()
	if n.topics.handlers == nil {
		n.topics.handlers = map[string]func(context.Context, []byte) ([]byte, error){}
	}
	n.topics.handlers[topic] = handler
}

// Gather asks every member, this one too, and needs no leader. A member that
// takes over 2 s or answers with over 4 MiB has an Err in its Reply.
func (n *Node) Gather(ctx context.Context, topic string, request []byte) []Reply {
	ctx, cancel := n.bound(ctx, gatherTimeout)
	defer cancel()
	members := n.members()
	if self, listed := members.find(n.config.NodeID); !listed {
		members = append(roster{self}, members...)
	}
	return concurrently(members, func(member raft.Server) Reply {
		reply := Reply{NodeID: string(member.ID), Err: checkGatherSize("request", request)}
		if reply.Err == nil {
			reply.Body, reply.Err = n.calls.ask(ctx, targetOf(member), question{Topic: topic, Body: request})
		}
		return reply
	})
}

func (n *Node) serveQuestion(ctx context.Context, q question) ([]byte, error) {
	n.topics.mu.Lock()
	handler := n.topics.handlers[q.Topic]
	n.topics.mu.Unlock()
	if handler == nil {
		return nil, fmt.Errorf("node %q does not answer on %q", n.config.NodeID, q.Topic)
	}
	answer, err := handler(ctx, q.Body)
	if err == nil {
		err = checkGatherSize("answer", answer)
	}
	if err != nil {
		return nil, err
	}
	return answer, nil
}

func checkGatherSize(what string, body []byte) error {
	if len(body) > maxGatherSize {
		return fmt.Errorf("the %s has %d bytes, and at most %d are carried", what, len(body), maxGatherSize)
	}
	return nil
}
