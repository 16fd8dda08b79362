package traffic

// ServerState is a server's condition, in one word.
type ServerState string

// The states. A draining or disabled server has its policy.Mode as its state. The values appear in the API and
// in metric labels, so "benched" remains the value for an ejected server.
const (
	ServerUp      ServerState = "up"
	ServerEjected ServerState = "benched"
	ServerDown    ServerState = "down"
)

// BackendStatus is one node's view of a backend.
type BackendStatus struct {
	Name string `json:"name"`
	// Queued counts the requests that wait for a server with room.
	Queued  int            `json:"queued"`
	Servers []ServerStatus `json:"servers"`
}

// ServerStatus is one node's view of a server.
type ServerStatus struct {
	// Name is unique in its backend.
	Name    string      `json:"name"`
	Address string      `json:"address"`
	State   ServerState `json:"state"`
	Weight  int         `json:"weight"`
	Backup  bool        `json:"backup"`
	// Active counts the requests and tunnels under way. Requests and Failures count attempts.
	Active   int    `json:"active"`
	Requests uint64 `json:"requests"`
	Failures uint64 `json:"failures"`
	// LastCheck is "ok", or why the last health check failed. It is empty with no checks.
	LastCheck string `json:"last_check"`
	// Origin is the name of the configured server that this one was discovered from, if it was. It stays on the node.
	Origin string `json:"-"`
	// Agent is the last answer of the server's agent, or why there was none. It is empty with no agent check.
	Agent string `json:"agent,omitzero"`
}
