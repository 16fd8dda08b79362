package audit

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
)

// PolicyChange is what one revision did to one object. It must hold no secret.
type PolicyChange struct {
	Revision uint64
	// Undoes is the revision that a rollback undid.
	Undoes uint64
	Origin policy.Origin
	Action string
	Object policy.Ref
	Diff   string
}

// changeEntry is an entry with the event "policy_change".
type changeEntry struct {
	entry
	Change change `json:"change"`
}

type change struct {
	Revision uint64    `json:"revision"`
	Time     time.Time `json:"time,omitzero"`
	Author   string    `json:"author"`
	Message  string    `json:"message,omitempty"`
	Undoes   uint64    `json:"undoes,omitempty"`
	Action   string    `json:"action"`
	policy.Ref
	Diff      string `json:"diff"`
	Truncated bool   `json:"truncated,omitempty"`
}

// HasDevices reports whether an entry would be recorded anywhere.
func (l *Log) HasDevices() bool { return len(l.active.Load().all) > 0 }

// Queued stands for entries that are on their way to the spools. It has the last flush of each device.
type Queued map[*device]*flush

// QueueChanges queues one entry for each change. As for an admin write, a full device takes them while it has a reserve.
func (l *Log) QueueChanges(changes []PolicyChange) Queued {
	l.switchMu.RLock()
	defer l.switchMu.RUnlock()
	queued := Queued{}
	for _, c := range changes {
		body := l.encodeChange(c)
		for _, d := range l.active.Load().all {
			if flushed := d.add(body, true); flushed != nil {
				queued[d] = flushed
			}
		}
	}
	return queued
}

// Hurry has the entries written without waiting for others to share the write.
func (q Queued) Hurry() {
	for d := range q {
		notify(d.flushNow)
	}
}

// Wait returns once each device has written the entries, or has failed or timed out in that.
func (q Queued) Wait() {
	ctx, cancel := context.WithTimeout(context.Background(), spoolWriteTimeout)
	defer cancel()
	for d, flushed := range q {
		_ = d.waitFlushed(ctx, flushed) // after a failure the device logs it, and keeps the entries queued
	}
}

func (l *Log) encodeChange(c PolicyChange) []byte {
	// The message is repeated for each object, so its bound is the smaller.
	const maxDiffSize, maxMessageSize = 4 << 10, 512
	e := changeEntry{
		entry: entry{Time: time.Now().UTC(), Type: "change", Event: "policy_change", Node: l.node},
		Change: change{
			Revision: c.Revision, Time: c.Origin.Time, Author: c.Origin.Author(), Message: c.Origin.Message,
			Undoes: c.Undoes, Action: c.Action, Ref: c.Object, Diff: c.Diff,
		},
	}
	if c.Origin.Token != "" || c.Origin.Accessor != "" {
		e.Auth = &auth{Accessor: c.Origin.Accessor, DisplayName: c.Origin.Token}
	}
	if len(c.Origin.Message) > maxMessageSize {
		e.Change.Message = strings.ToValidUTF8(c.Origin.Message[:maxMessageSize], "") + "..."
	}
	if len(c.Diff) > maxDiffSize {
		start := strings.ToValidUTF8(c.Diff[:maxDiffSize], "")
		e.Change.Diff = fmt.Sprintf("%s\n# cut here; see revision %d with: authd history show %[2]d\n", start, c.Revision)
		e.Change.Truncated = true
	}
	body, _ := json.Marshal(e) // it holds nothing that cannot be marshalled
	return body
}
