package api

import (
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/wallclock"
)

const namespaceHeader = "X-Vault-Namespace"

// splitNamespace separates a request's namespace from its path. The namespace is the
// header's, followed by any segments between /v1/ and the route: with the header
// "acme", /v1/eng/sys/users gives /v1/sys/users and "acme/eng".
func splitNamespace(r *http.Request) (path, namespace string) {
	path = r.URL.Path
	namespace = strings.Trim(r.Header.Get(namespaceHeader), "/")
	if namespace == "root" {
		namespace = ""
	}
	rest, versioned := strings.CutPrefix(path, "/v1/")
	for at := 0; versioned && at < len(rest); at++ {
		if (at == 0 || rest[at-1] == '/') && (strings.HasPrefix(rest[at:], "sys/") || strings.HasPrefix(rest[at:], "auth/token/")) {
			return "/v1/" + rest[at:], joinNamespace(namespace, rest[:at])
		}
	}
	return path, namespace
}

// joinNamespace returns the full name of the namespace that is called name inside parent.
func joinNamespace(parent, name string) string {
	return strings.Trim(parent+"/"+strings.Trim(name, "/"), "/")
}

// placeOf returns the namespace of object, or for a quota its path, which starts
// with the namespace. placed is false for a kind that lies in no namespace.
func placeOf(object policy.Object) (place string, placed bool) {
	field := object.Kind().Info().NamespaceField
	value, _ := schema.Encode(object, schema.ForFile).Get(field)
	return value.Text, field != ""
}

// place puts a written object into the call's namespace, by prefixing its place field.
// A value that already starts with the namespace is left alone: reads return full
// names, and what was read must be writable as it is.
func (c *call) place(info policy.KindInfo, value schema.Value) schema.Value {
	field := info.NamespaceField
	given, _ := value.Get(field)
	text := strings.TrimLeft(given.Text, "/")
	// A scoped token that names no namespace gives full names, and its own namespace is only the default.
	isFull := c.namespace == "" && given.Kind != schema.Null
	if isFull || c.seesNamespace(text) || given.Kind == schema.List || given.Kind == schema.Record {
		return value
	}
	return value.With(field, schema.String(c.filter+"/"+text))
}

func listNamespaces(c *call) (*reply, error) {
	recursive, err := c.flag("recursive")
	if err != nil {
		return nil, err
	}
	state, err := c.state()
	if err != nil {
		return nil, err
	}
	presenter := policy.NewPresenter(state, wallclock.Now())
	records := map[string]*policy.Record{}
	for record := range state.Records(policy.KindNamespace) {
		name := record.Object.ObjectName()
		relative := strings.TrimPrefix(strings.TrimPrefix(name, c.namespace), "/")
		below := strings.TrimPrefix(strings.TrimPrefix(name, c.filter), "/")
		if c.seesNamespace(name) && below != "" && (recursive || !strings.Contains(below, "/")) {
			records[relative+"/"] = record
		}
	}
	return listPage(c, slices.Collect(maps.Keys(records)), func(key string) schema.Value { return presenter.Present(records[key]) })
}
