// Package settings defines what a config file says about one node. None of it
// is replicated. The structs are tagged for package schema.
package settings

import (
	"cmp"
	"fmt"
	"net"
	"strconv"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

// Node is all the settings of one node.
type Node struct {
	// ID is the host name if it is not set.
	ID        string      `json:"node_id,omitzero"`
	DataDir   schema.Path `json:"data_dir,omitzero"`
	PIDFile   schema.Path `json:"pid_file,omitzero"`
	LogLevel  LogLevel    `json:"log_level,omitzero"`
	LogFormat LogFormat   `json:"log_format,omitzero"`

	// MaxKeys bounds the buckets in memory.
	MaxKeys uint32 `json:"max_keys,omitzero"`
	// MaxConcurrentRequests caps the proxied requests in flight on this node.
	MaxConcurrentRequests uint32 `json:"max_concurrent_requests,omitzero"`
	// FastLane is on unless it is set to false.
	FastLane *bool `json:"fast_lane,omitzero"`
	// ReloadInterval, if set, is how often the files are checked for changes.
	ReloadInterval schema.Duration `json:"reload_interval,omitzero"`
	// ShutdownTimeout bounds the wait for requests in flight.
	ShutdownTimeout schema.Duration `json:"shutdown_timeout,omitzero"`
	// ShutdownDelay is how long sys/health fails before the listeners close.
	ShutdownDelay schema.Duration `json:"shutdown_delay,omitzero"`

	Listeners []Listener    `json:"listeners,omitzero" authd:"block=listener"`
	Audit     []AuditDevice `json:"audit,omitzero"`
	Admin     *Admin        `json:"admin,omitzero"`
	Cluster   *Cluster      `json:"cluster,omitzero"`
	AccessLog *AccessLog    `json:"access_log,omitzero"`
	Tracing   *Tracing      `json:"tracing,omitzero"`

	Encryption  *Encryption  `json:"encryption,omitzero"`
	Replication *Replication `json:"replication,omitzero"`
}

// LogLevel is the least severity that is logged.
type LogLevel string

// Choices implements schema.Enum.
func (LogLevel) Choices() []string { return []string{"trace", "debug", "info", "warn", "error"} }

// LogFormat is the format of the node's log.
type LogFormat string

// Choices implements schema.Enum.
func (LogFormat) Choices() []string { return []string{"text", "json"} }

// UsesFastLane reports whether authd's own HTTP/1.1 code may serve plain requests.
func (n *Node) UsesFastLane() bool { return n.FastLane == nil || *n.FastLane }

// Validate checks the settings that are given, and fills in some defaults. The error is a *schema.Error.
func (n *Node) Validate() error {
	if n.ID != "" {
		if err := policy.ValidateName(n.ID); err != nil {
			return schema.Within("node_id", err)
		}
	}
	for i := range n.Listeners {
		if err := n.Listeners[i].validate(); err != nil {
			return schema.WithinItem("listeners", i, err)
		}
	}
	return cmp.Or(
		validateAuditDevices(n.Audit),
		schema.Within("admin", n.Admin.validate()),
		schema.Within("cluster", n.Cluster.validate()),
		schema.Within("replication", n.Replication.validate(n.Cluster)),
		schema.Within("encryption", n.Encryption.validate()),
		schema.Within("access_log", n.AccessLog.validate(n.Audit)),
		schema.Within("tracing", n.Tracing.Validate()),
	)
}

func validateHostPort(address string) error {
	_, port, err := net.SplitHostPort(address)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		return fmt.Errorf(`%.200q is not a host and port; write it as in "127.0.0.1:8080" or "[::1]:8080"`, address)
	}
	return nil
}
