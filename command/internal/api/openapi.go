package api

import (
	"net/http"
	"reflect"
	"strings"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/version"
)

func openAPIRoute() route {
	return route{method: http.MethodGet, path: sys + "internal/specs/openapi", summary: "Describe this API in OpenAPI 3", policy: policy.ReadOnly, scope: scopeNode, handle: openAPI, local: true}
}

// These are the parts of OpenAPI 3.0 that the document uses.
type (
	operation struct {
		Summary    string                 `json:"summary"`
		Policy     policy.AdminPolicy     `json:"x-authd-policy"`
		Security   []map[string][]string  `json:"security"`
		Parameters []parameter            `json:"parameters,omitempty"`
		Body       *requestBody           `json:"requestBody,omitempty"`
		Responses  map[string]description `json:"responses"`
	}
	parameter struct {
		Name     string `json:"name"`
		In       string `json:"in"`
		Required bool   `json:"required"`
		Schema   *shape `json:"schema"`
	}
	requestBody struct {
		Content map[string]mediaType `json:"content"`
	}
	mediaType struct {
		Schema *shape `json:"schema"`
	}
	description struct {
		Text string `json:"description"`
	}
	shape struct {
		Type       string            `json:"type,omitempty"`
		Enum       []string          `json:"enum,omitempty"`
		Items      *shape            `json:"items,omitempty"`
		Properties map[string]*shape `json:"properties,omitempty"`
		Values     *shape            `json:"additionalProperties,omitempty"`
		Required   []string          `json:"required,omitempty"`
		AnyOf      []*shape          `json:"anyOf,omitempty"`
	}
	securityScheme struct {
		Type   string `json:"type"`
		In     string `json:"in,omitempty"`
		Name   string `json:"name,omitempty"`
		Scheme string `json:"scheme,omitempty"`
	}
	document struct {
		OpenAPI    string                               `json:"openapi"`
		Info       map[string]string                    `json:"info"`
		Paths      map[string]map[string]operation      `json:"paths"`
		Components map[string]map[string]securityScheme `json:"components"`
	}
)

func openAPI(c *call) (*reply, error) {
	doc := document{
		OpenAPI: "3.0.3",
		Info:    map[string]string{"title": "authd admin API", "version": version.Number()},
		Paths:   map[string]map[string]operation{},
		Components: map[string]map[string]securityScheme{"securitySchemes": {
			"token":  {Type: "apiKey", In: "header", Name: "X-Vault-Token"},
			"bearer": {Type: "http", Scheme: "bearer"},
		}},
	}
	for _, r := range c.server.routes {
		path := strings.Replace(r.path, "...}", "}", 1)
		if doc.Paths[path] == nil {
			doc.Paths[path] = map[string]operation{}
		}
		for _, method := range r.standardMethods() {
			doc.Paths[path][strings.ToLower(method)] = r.operation()
		}
	}
	return jsonReply(http.StatusOK, doc)
}

func (r *route) standardMethods() []string {
	switch r.method {
	case methodList:
		return []string{http.MethodGet}
	case http.MethodPut:
		return []string{http.MethodPut, http.MethodPost}
	default:
		return []string{r.method}
	}
}

func (r *route) operation() operation {
	text := &shape{Type: "string"}
	op := operation{Summary: r.summary, Policy: r.policy, Security: []map[string][]string{}, Responses: map[string]description{
		"2XX":     {"Success: 200 with an answer, or 204 with none"},
		"default": {`A failure, as {"errors": ["..."]}`},
	}}
	if r.policy != anyone {
		op.Security = []map[string][]string{{"token": {}}, {"bearer": {}}}
	}
	for segment := range strings.SplitSeq(r.path, "/") {
		if strings.HasPrefix(segment, "{") {
			op.Parameters = append(op.Parameters, parameter{strings.Trim(segment, "{.}"), "path", true, text})
		}
	}
	if r.method == methodList {
		op.Parameters = append(op.Parameters, parameter{"list", "query", true, &shape{Type: "string", Enum: []string{"true"}}})
	}
	for _, name := range r.query {
		op.Parameters = append(op.Parameters, parameter{name, "query", false, text})
	}
	if len(r.body) > 0 {
		op.Body = &requestBody{map[string]mediaType{"application/json": {r.bodyShape()}}}
	}
	return op
}

func (r *route) bodyShape() *shape {
	var choices []*shape
	for _, t := range r.body {
		choice := shapeOf(t, 0)
		if r.method == http.MethodPatch {
			choice.Required = nil
		}
		choices = append(choices, choice)
	}
	if len(choices) == 1 {
		return choices[0]
	}
	return &shape{AnyOf: choices}
}

func shapeOf(t reflect.Type, depth int) *shape {
	switch special := reflect.New(t).Interface().(type) {
	case schema.Enum:
		return &shape{Type: "string", Enum: special.Choices()}
	case schema.Parser:
		if t.Kind() == reflect.String || t.Kind() == reflect.Struct {
			return &shape{Type: "string"}
		}
		return &shape{AnyOf: []*shape{{Type: "number"}, {Type: "string"}}}
	}
	switch t.Kind() {
	case reflect.Pointer:
		return shapeOf(t.Elem(), depth)
	case reflect.Slice:
		return &shape{Type: "array", Items: shapeOf(t.Elem(), depth)}
	case reflect.Map:
		return &shape{Type: "object", Values: shapeOf(t.Elem(), depth)}
	case reflect.Struct:
		return structShape(t, depth)
	case reflect.String:
		return &shape{Type: "string"}
	case reflect.Bool:
		return &shape{Type: "boolean"}
	case reflect.Float64:
		return &shape{Type: "number"}
	default:
		return &shape{Type: "integer"}
	}
}

func structShape(t reflect.Type, depth int) *shape {
	// A block may contain blocks of its own type, so the recursion needs a bound.
	const maxDepth = 6
	object := &shape{Type: "object", Properties: map[string]*shape{}}
	if depth > maxDepth {
		return object
	}
	for _, spec := range schema.Specs(t) {
		field := shapeOf(spec.Type, depth+1)
		if spec.Block != "" && spec.Repeated {
			field = &shape{Type: "array", Items: field}
		}
		object.Properties[spec.Name] = field
		if spec.Required {
			object.Required = append(object.Required, spec.Name)
		}
	}
	return object
}
