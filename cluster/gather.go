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

type gatherRequest struct {
	Topic string
	Body  []byte
}

type gatherHandlers struct {
	mu      sync.Mutex // guards byTopic
	byTopic map[string]func(context.Context, []byte) ([]byte, error)
}

// Handle sets how this node answers Gather on a topic. The handler must return
// once its context ends.
func (n *Node) Handle(topic string, handler func(context.Context, []byte) ([]byte, error)) {
	n.gatherHandlers.mu.Lock()
	defer n.gatherHandlers.mu.Unlock()
	if n.gatherHandlers.byTopic == nil {
		n.gatherHandlers.byTopic = map[string]func(context.Context, []byte) ([]byte, error){}
	}
	n.gatherHandlers.byTopic[topic] = handler
}

// Gather asks every member, this one too, and needs no leader. A member that
// takes over 2 s or answers with over 4 MiB has an Err in its Reply.
func (n *Node) Gather(ctx context.Context, topic string, request []byte) []Reply {
	ctx, cancel := n.withTimeout(ctx, n.scaled(gatherTimeout))
	defer cancel()
	members := n.members()
	if self, listed := members.find(n.config.NodeID); !listed {
		members = append(memberList{self}, members...)
	}
	return concurrently(members, func(member raft.Server) Reply {
		reply := Reply{NodeID: string(member.ID), Err: checkGatherSize("request", request)}
		if reply.Err == nil {
			reply.Body, reply.Err = n.calls.ask(ctx, targetOf(member), gatherRequest{Topic: topic, Body: request})
		}
		return reply
	})
}

func (n *Node) serveAsk(ctx context.Context, request gatherRequest) ([]byte, error) {
	n.gatherHandlers.mu.Lock()
	handler := n.gatherHandlers.byTopic[request.Topic]
	n.gatherHandlers.mu.Unlock()
	if handler == nil {
		return nil, fmt.Errorf("node %q does not answer on %q", n.config.NodeID, request.Topic)
	}
	answer, err := handler(ctx, request.Body)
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
		return fmt.Errorf("the %s has %d bytes, but at most %d are allowed", what, len(body), maxGatherSize)
	}
	return nil
}
