package audit

import (
	"cmp"
	"encoding/json"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

// entry is one audit record, in the JSON format of Vault's audit log. Each device's chain adds id, seq, prev
// and mac.
type entry struct {
	Time time.Time `json:"time"`
	// Type is "request" or "response", or one of the log's own: "gap", "continuation" and "resend".
	Type     string     `json:"type"`
	Event    string     `json:"event,omitempty"`
	Node     string     `json:"node"`
	Auth     *auth      `json:"auth,omitempty"`
	Request  *request   `json:"request,omitempty"`
	Response *response  `json:"response,omitempty"`
	Quota    *quotaInfo `json:"quota,omitempty"`
	Error    string     `json:"error,omitempty"`
	// AuthError says why the request's credential was rejected.
	AuthError string `json:"auth_error,omitempty"`
	// Dropped is how many entries a gap stands for.
	Dropped uint64 `json:"dropped,omitempty"`
	// NextID is set in a continuation, to the id of the entry that follows it.
	NextID string `json:"next_id,omitempty"`
}

type auth struct {
	ClientToken string   `json:"client_token,omitempty"`
	Accessor    string   `json:"accessor,omitempty"`
	DisplayName string   `json:"display_name,omitempty"`
	TokenName   string   `json:"token_name,omitempty"`
	Policies    []string `json:"policies,omitempty"`
	Provider    string   `json:"provider,omitempty"`
	Roles       []string `json:"roles,omitempty"`
}

type request struct {
	ID            string        `json:"id,omitempty"`
	Operation     string        `json:"operation"`
	ClientToken   string        `json:"client_token,omitempty"`
	Namespace     namespace     `json:"namespace"`
	Path          string        `json:"path"`
	Query         string        `json:"query,omitempty"`
	Data          *schema.Value `json:"data,omitempty"`
	RemoteAddress netip.Addr    `json:"remote_address,omitzero"`
	RemotePort    uint16        `json:"remote_port,omitempty"`
	Method        string        `json:"method"`
	Host          string        `json:"host,omitempty"`
	Listener      string        `json:"listener,omitempty"`
	Route         string        `json:"route,omitempty"`
	Model         string        `json:"model,omitempty"`
	TraceID       string        `json:"trace_id,omitempty"`
}

type namespace struct {
	ID   string `json:"id"`
	Path string `json:"path,omitempty"`
}

func namespaceOf(name string) namespace {
	if name == "" {
		return namespace{ID: "root"}
	}
	return namespace{ID: name, Path: name + "/"}
}

type response struct {
	Status   int           `json:"status"`
	Data     *schema.Value `json:"data,omitempty"`
	Ending   string        `json:"ending,omitempty"`
	BytesIn  int64         `json:"bytes_in,omitempty"`
	BytesOut int64         `json:"bytes_out,omitempty"`
	Seconds  float64       `json:"duration,omitempty"`
}

// quotaInfo is the quota that refused a request.
type quotaInfo struct {
	Name         string  `json:"name"`
	Key          string  `json:"key"`
	Shadow       bool    `json:"shadow,omitempty"`
	RetryAfter   float64 `json:"retry_after,omitempty"`
	BlockSeconds float64 `json:"block_interval,omitempty"`
}

func (e *entry) encode() []byte {
	body, _ := json.Marshal(e) // it holds nothing that cannot be marshalled
	return body
}

// operations maps HTTP methods to Vault's names for them.
var operations = map[string]string{"GET": "read", "HEAD": "read", "LIST": "list", "POST": "update", "PUT": "update", "PATCH": "patch", "DELETE": "delete"}

func operationOf(method string) string {
	return cmp.Or(operations[method], strings.ToLower(truncate(method)))
}

// truncate shortens text from a client, so that a line stays below maxBatchBytes.
func truncate(text string) string {
	const maxLength = 4096
	if len(text) > maxLength {
		return text[:maxLength] + "..."
	}
	return text
}

// plainFields are those whose values are known to hold no secret. Any other value is hashed.
var plainFields = append(quotaFields(),
	"name", "type", "kind", "path", "path_prefix", "namespace", "user", "users", "role", "roles", "methods", "backend", "action",
	"quota", "unlimited", "ttl", "increment", "lease_id", "lease_duration", "accessor", "policies", "display_name", "server_id", "priority", "weight",
)

// quotaFields lists the fields of quotas and of quota_config. It leaves out secrets,
// and conditions, which may compare a header with a credential.
func quotaFields() (names []string) {
	for _, info := range policy.Kinds() {
		if !policy.IsQuota(info.Kind) && info.Kind != policy.KindQuotaConfig {
			continue
		}
		for _, spec := range schema.Specs(policy.StructOf(info)) {
			if spec.Name != "when" && !spec.Type.Implements(reflect.TypeFor[schema.Sensitive]()) {
				names = append(names, spec.Name)
			}
		}
	}
	return names
}

// userKeyedMaps are the fields whose map keys a user chooses. Every value below them is hashed, even if its
// key happens to be one of plainFields.
var userKeyedMaps = []string{"headers", "request_headers", "response_headers", "query", "entries", "credentials", "claims"}

// hashNames returns a copy of v with the names of its fields, if it has any, replaced by HMACs.
func (k *keyring) hashNames(v schema.Value) schema.Value {
	v.Fields = slices.Clone(v.Fields)
	for i, f := range v.Fields {
		v.Fields[i].Name = k.hash(f.Name)
	}
	return v
}

// hashData returns a copy of v with its secrets replaced by HMACs. Numbers are hashed too, since a PIN is one.
// plain says that v is the value of one of plainFields, and userKeyed that it lies inside one of
// userKeyedMaps.
func (k *keyring) hashData(v schema.Value, plain, userKeyed bool) schema.Value {
	switch v.Kind {
	case schema.Text, schema.Number:
		if !plain {
			return schema.String(k.hash(v.Text))
		}
	case schema.List:
		v.Items = slices.Clone(v.Items)
		for i, item := range v.Items {
			v.Items[i] = k.hashData(item, plain, userKeyed)
		}
	case schema.Record:
		v.Fields = slices.Clone(v.Fields)
		for i, f := range v.Fields {
			v.Fields[i].Value = k.hashData(f.Value, !userKeyed && slices.Contains(plainFields, f.Name), userKeyed || slices.Contains(userKeyedMaps, f.Name))
			if f.Name == "entries" || f.Name == "expirations" {
				// A rule may look tokens up in a map, so its keys are as secret as the entries of a list.
				v.Fields[i].Value = k.hashNames(v.Fields[i].Value)
			}
		}
	}
	return v
}
