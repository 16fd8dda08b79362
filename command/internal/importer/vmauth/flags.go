package vmauth

import (
	"flag"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/authd-proxy/authd/internal/schema"
)

// Flags holds those of vmauth's flags that shape its policy. The zero value has none.
type Flags struct {
	// values holds each flag as a YAML node, under the key of the matching setting in the file, so that the same
	// code reads flags and settings.
	values map[string]*yaml.Node
}

// These keys have no counterpart in the file.
const (
	authHeaderKey        = "credential_headers"
	removeForwardedKey   = "remove_forwarded_for"
	queueTimeoutKey      = "queue_timeout"
	discoveryIntervalKey = "discovery_interval"
)

// backendFlags are keys that become a field of the same name in every backend.
var backendFlags = []string{"fail_timeout", "response_timeout", "idle_timeout", "max_idle_connections", "retry_buffer_size"}

// Declare adds the flags to set, under vmauth's names.
func (f *Flags) Declare(set *flag.FlagSet) {
	f.values = map[string]*yaml.Node{}
	scalar := func(text string) *yaml.Node { return &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: text} }
	text := func(name, key, usage string, check schema.Parser) {
		set.Func(name, usage, func(value string) error {
			f.values[key] = scalar(value)
			if check != nil {
				return check.Parse(value)
			}
			return nil
		})
	}
	list := func(name, key, usage string) {
		set.Func(name, usage+". May be repeated, or hold commas", func(value string) error {
			if f.values[key] == nil {
				f.values[key] = &yaml.Node{Kind: yaml.SequenceNode}
			}
			for item := range strings.FieldsFuncSeq(value, func(r rune) bool { return r == ',' }) {
				f.values[key].Content = append(f.values[key].Content, scalar(strings.TrimSpace(item)))
			}
			return nil
		})
	}
	toggle := func(name, key, usage string) {
		set.BoolFunc(name, usage, func(value string) error {
			on, err := strconv.ParseBool(value)
			f.values[key] = scalar(strconv.FormatBool(on))
			return err
		})
	}
	duration := new(schema.Duration)

	list("httpAuthHeader", authHeaderKey, "Read credentials from the header `NAME`")
	text("httpRealIPHeader", "real_ip_header", "Give ip_filters the address in the header `NAME`", nil)
	toggle("removeXFFHTTPHeaderValue", removeForwardedKey, "Drop the X-Forwarded-For that a client sends")
	list("mergeQueryArgs", "merge_query_args", "The default `NAME` in merge_query_args")
	list("retryStatusCodes", "retry_status_codes", "The default `CODE` in retry_status_codes")
	text("loadBalancingPolicy", "load_balancing_policy", "Balance by `least_loaded|first_available`", nil)
	toggle("discoverBackendIPs", "discover_backend_ips", "Take each address of a host name for a server")
	text("discoverBackendIPsInterval", discoveryIntervalKey, "Look addresses up again after this `DURATION`", duration)
	text("failTimeout", "fail_timeout", "Eject a server that fails for this `DURATION`", duration)
	text("responseTimeout", "response_timeout", "Wait this `DURATION` for a response", duration)
	text("idleConnTimeout", "idle_timeout", "Close a backend connection that is unused for this `DURATION`", duration)
	text("maxIdleConnsPerBackend", "max_idle_connections", "Keep `N` unused connections to each server", nil)
	text("maxRequestBodySizeToRetry", "retry_buffer_size", "Send a body again if it is within this `SIZE`", new(schema.Size))
	text("maxConcurrentPerUserRequests", "max_concurrent_requests", "Allow `N` requests at once to a caller with no limit of its own", nil)
	text("maxQueueDuration", queueTimeoutKey, "Let a request over that limit wait for this `DURATION`", duration)
	toggle("backend.tlsInsecureSkipVerify", "tls_insecure_skip_verify", "Do not verify the certificates of backends")
	// vmauth's manual and its help spell these differently.
	for _, prefix := range []string{"backend.tls", "backend.TLS"} {
		text(prefix+"CAFile", "tls_ca_file", "The default `FILE` for tls_ca_file", nil)
		text(prefix+"CertFile", "tls_cert_file", "The default `FILE` for tls_cert_file", nil)
		text(prefix+"KeyFile", "tls_key_file", "The default `FILE` for tls_key_file", nil)
		text(prefix+"ServerName", "tls_server_name", "The default `NAME` for tls_server_name", nil)
	}
}
