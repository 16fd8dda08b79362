package policy

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"
)

// Origin says when, where, by whom and why a change was made. It is zero for a write
// that was already on its way when the cluster reached HistoryLevel.
type Origin struct {
	Time time.Time `json:"time,omitzero"`
	// Node is the node that took the write, and Process tells one run of that node from another.
	Node    string `json:"node,omitzero"`
	Process string `json:"process,omitzero"`
	// Token is the display name of the admin token that made the call, if one did. A node's root token has no Accessor.
	Token    string `json:"token,omitzero"`
	Accessor string `json:"accessor,omitzero"`
	// Files names the config files that the change came from, if it did.
	Files   string `json:"files,omitzero"`
	Message string `json:"message,omitzero"`
	// Cluster is the secondary that Node belongs to, for a write that it forwarded. PrimaryProcess is then
	// the process on the primary that took the write from it.
	Cluster        string `json:"cluster,omitzero"`
	PrimaryProcess string `json:"primary_process,omitzero"`
}

// Author says who made the change, in one line.
func (o Origin) Author() string {
	if o.Cluster != "" {
		return o.authorInCluster() + ", in cluster " + o.Cluster
	}
	return o.authorInCluster()
}

// IsFrom reports whether a process took the write, from its author or from a secondary.
func (o Origin) IsFrom(process string) bool {
	return o.Process == process || o.PrimaryProcess == process
}

func (o Origin) authorInCluster() string {
	var parts []string
	if o.Accessor != "" {
		parts = append(parts, strings.TrimSpace(fmt.Sprintf("%s (accessor %s)", o.Token, o.Accessor)))
	} else if o.Token != "" {
		parts = append(parts, o.Token)
	}
	switch {
	case o.Files != "":
		parts = append(parts, fmt.Sprintf("node %s, from %s", o.Node, o.Files))
	case len(parts) == 0 && o.Node != "":
		return "node " + o.Node
	case len(parts) == 0:
		return "unknown"
	}
	return strings.Join(parts, ", reloading ")
}

// ValidateMessage checks the message of a write. It may have several lines, as a commit's has.
func ValidateMessage(message string) error {
	const maxSize = 4096
	switch {
	case len(message) > maxSize:
		return fmt.Errorf("cannot be longer than %d bytes", maxSize)
	case !utf8.ValidString(message):
		return errors.New("is not valid UTF-8")
	}
	return nil
}

type originKey struct{}

// WithOrigin returns a context whose writes are made in the name of origin. The node adds its id and the time.
func WithOrigin(ctx context.Context, origin Origin) context.Context {
	return context.WithValue(ctx, originKey{}, origin)
}

// OriginIn returns what WithOrigin put in ctx, or the zero Origin.
func OriginIn(ctx context.Context) Origin {
	origin, _ := ctx.Value(originKey{}).(Origin)
	return origin
}
