package tracing

import (
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"go.opentelemetry.io/otel/attribute"

	"github.com/authd-proxy/authd/internal/observe/traffic"
)

const (
	// maxTextLength and maxListLength bound the memory of a queued span.
	maxTextLength = 512
	maxListLength = 16
	mask          = "***"
)

// text copies value, which may be part of a buffer that is reused. One value that is not UTF-8 would keep a
// whole batch from being encoded.
func text(key, value string) attribute.KeyValue {
	return attribute.String(key, strings.Clone(strings.ToValidUTF8(value[:min(len(value), maxTextLength)], "\uFFFD")))
}

// attributes leaves out empty texts and lists, and zeros.
type attributes []attribute.KeyValue

func (a *attributes) addText(key, value string) {
	if value != "" {
		*a = append(*a, text(key, value))
	}
}

func (a *attributes) addNumber(key string, value int) {
	if value != 0 {
		*a = append(*a, attribute.Int(key, value))
	}
}

func (a *attributes) addList(key string, names []string) {
	if len(names) > 0 {
		*a = append(*a, attribute.StringSlice(key, names[:min(len(names), maxListLength)]))
	}
}

func (a *attributes) addServer(address string) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		host = address
	}
	number, _ := strconv.ParseUint(port, 10, 16) // it is 0 if there is no port
	a.addText("server.address", host)
	a.addNumber("server.port", int(number))
}

func (a *attributes) addStatus(status int, grpcStatus string) {
	a.addNumber("http.response.status_code", status)
	if code, err := strconv.ParseUint(grpcStatus, 10, 8); err == nil {
		*a = append(*a, attribute.Int("rpc.grpc.status_code", int(code)))
	}
}

// addRequest adds what the client sent, without its credentials.
func (a *attributes) addRequest(r *traffic.Record) {
	in := r.Request
	scheme := "http"
	if in.TLS != nil {
		scheme = "https"
	}
	path, _, hasParameters := strings.Cut(in.URL.EscapedPath(), ";")
	if hasParameters {
		// Path parameters may hold a session id.
		path += ";" + mask
	}
	a.addText("url.scheme", scheme)
	a.addText("url.path", withoutCredential(path, r))
	a.addText("url.query", withoutCredential(maskQuery(in.URL.RawQuery), r))
	a.addText("user_agent.original", withoutCredential(userAgentOf(r), r))
	a.addText("network.protocol.version", strings.Replace(strings.TrimPrefix(in.Proto, "HTTP/"), "2.0", "2", 1))
	// A request that is refused for its Host may have a user and password there.
	a.addServer(in.Host[strings.LastIndexByte(in.Host, '@')+1:])
	if r.Address.IsValid() {
		a.addText("client.address", r.Address.String())
	}
}

func userAgentOf(r *traffic.Record) string {
	if r.IsSecretHeader("User-Agent") {
		return ""
	}
	return r.Request.UserAgent()
}

// withoutCredential masks the request's credential, for a client that repeats it in another place.
func withoutCredential(value string, r *traffic.Record) string {
	// A shorter one would be found by chance.
	const minLength = 8
	if len(r.Credential) < minLength {
		return value
	}
	return strings.ReplaceAll(value, r.Credential, mask)
}

// maskQuery keeps only the names of the arguments. Any value may be a credential of the backend's.
func maskQuery(query string) string {
	if query == "" {
		return ""
	}
	arguments := strings.Split(query[:min(len(query), maxTextLength)], "&")
	for i, argument := range arguments {
		arguments[i] = mask
		// A bare token may end in the padding of base64.
		if name, value, _ := strings.Cut(argument, "="); strings.Trim(value, "=") != "" {
			arguments[i] = name + "=" + mask
		}
	}
	return strings.Join(arguments, "&")
}

// addDecision adds what authd made of the request. It leaves out bucket keys and messages, which may repeat a credential.
func (a *attributes) addDecision(r *traffic.Record) {
	a.addText("authd.listener", r.Listener)
	a.addText("authd.request_id", r.RequestID)
	a.addText("authd.caller", r.Caller.Entity())
	a.addText("authd.namespace", r.Namespace)
	a.addText("authd.auth.error", string(r.AuthError))
	a.addText("authd.rule", r.Rule)
	a.addText("authd.ending", string(r.Ending))
	a.addList("authd.shadow_refused", r.ShadowRefused)
	if r.Route != nil {
		a.addText("authd.route", r.Route.Name)
		a.addText("authd.backend", r.Route.Backend)
	}
	if r.DecidedBy != nil {
		a.addText("authd.quota", r.DecidedBy.Quota.Name)
	}
}

var knownMethods = []string{
	http.MethodGet, http.MethodHead, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete,
	http.MethodConnect, http.MethodOptions, http.MethodTrace, "QUERY",
}

// methodOf returns the start of a span's name, and the method's attribute. A client cannot make up new values of either.
func methodOf(method string) (name string, value attribute.KeyValue) {
	const key = "http.request.method"
	if i := slices.Index(knownMethods, method); i >= 0 {
		return knownMethods[i], attribute.String(key, knownMethods[i])
	}
	return "HTTP", attribute.String(key, "_OTHER")
}
