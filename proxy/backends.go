package proxy

import "github.com/authd-proxy/authd/internal/observe/traffic"

// Backends returns this node's view of every backend's servers, by name.
func (p *Proxy) Backends() []traffic.BackendStatus { return p.pools.Status() }
