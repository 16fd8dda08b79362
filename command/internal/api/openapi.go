package api

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/version"
)

func openAPIRoute() route {
	return route{
		method: http.MethodGet, path: sys + "internal/specs/openapi", summary: "Describe this API in OpenAPI 3", policy: policy.ReadOnly, delegable: true, scope: scopeNode, handle: openAPI, local: true,
		id: "readOpenAPI", response: response{body: func(components) *shape { return &shape{Type: "object"} }, mediaType: mediaJSON},
	}
}

// These are the parts of OpenAPI 3.0 that the document uses.
type (
	operation struct {
		ID         string                `json:"operationId"`
		Summary    string                `json:"summary"`
		Policy     policy.AdminPolicy    `json:"x-authd-policy"`
		Security   []map[string][]string `json:"security"`
		Parameters []parameter           `json:"parameters,omitempty"`
		Body       *requestBody          `json:"requestBody,omitempty"`
		Responses  map[string]outcome    `json:"responses"`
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
	outcome struct {
		Description string               `json:"description"`
		Headers     map[string]mediaType `json:"headers,omitempty"`
		Content     map[string]mediaType `json:"content,omitempty"`
	}
	securityScheme struct {
		Type   string `json:"type"`
		In     string `json:"in,omitempty"`
		Name   string `json:"name,omitempty"`
		Scheme string `json:"scheme,omitempty"`
	}
	definitions struct {
		SecuritySchemes map[string]securityScheme `json:"securitySchemes"`
		Schemas         components                `json:"schemas"`
	}
	document struct {
		OpenAPI    string                          `json:"openapi"`
		Info       map[string]string               `json:"info"`
		Paths      map[string]map[string]operation `json:"paths"`
		Components definitions                     `json:"components"`
	}
)

func openAPI(c *call) (*reply, error) {
	return jsonReply(http.StatusOK, describeRoutes(c.server.routes))
}

func describeRoutes(routes []route) document {
	doc := document{
		OpenAPI: "3.0.3",
		Info:    map[string]string{"title": "authd admin API", "version": version.Number()},
		Paths:   map[string]map[string]operation{},
		Components: definitions{Schemas: components{}, SecuritySchemes: map[string]securityScheme{
			"token":  {Type: "apiKey", In: "header", Name: "X-Vault-Token"},
			"bearer": {Type: "http", Scheme: "bearer"},
		}},
	}
	for _, r := range routes {
		path := strings.Replace(r.path, "...}", "}", 1)
		if doc.Paths[path] == nil {
			doc.Paths[path] = map[string]operation{}
		}
		op := r.operation(doc.Components.Schemas)
		doc.Paths[path][strings.ToLower(strings.Replace(r.method, methodList, http.MethodGet, 1))] = op
		if r.method == http.MethodPut {
			op.ID += "WithPost"
			doc.Paths[path]["post"] = op
		}
	}
	return doc
}

func (r *route) operation(named components) operation {
	op := operation{ID: r.id, Summary: r.summary, Policy: r.policy, Security: []map[string][]string{}, Parameters: r.parameters(), Responses: r.outcomes(named)}
	if r.policy != anyone {
		op.Security = []map[string][]string{{"token": {}}, {"bearer": {}}}
	}
	if len(r.body) > 0 {
		op.Body = &requestBody{map[string]mediaType{mediaJSON: {r.bodyShape(named)}}}
	}
	if r.takesFile {
		op.Body = &requestBody{map[string]mediaType{"application/octet-stream": {fileShape}}}
	}
	return op
}

func (r *route) parameters() (all []parameter) {
	add := func(name, in string, s *shape) {
		for _, given := range all {
			if given.Name == name && given.In == in {
				return
			}
		}
		all = append(all, parameter{name, in, in == "path" || name == "list", s})
	}
	for segment := range strings.SplitSeq(r.path, "/") {
		if strings.HasPrefix(segment, "{") {
			add(strings.Trim(segment, "{.}"), "path", textShape)
		}
	}
	if r.method == methodList {
		add("list", "query", &shape{Type: "string", Enum: []string{"true"}})
		add("limit", "query", &shape{Type: "integer"})
		add("after", "query", textShape)
		add("search", "query", textShape)
	}
	for _, name := range r.query {
		add(name, "query", textShape)
	}
	if r.takesDryRun() {
		add(dryRunArgument, "query", &shape{Type: "boolean"})
	}
	if r.changes() {
		add(messageArgument, "query", textShape)
	}
	if r.versioned && r.changes() {
		add(ifMatchHeader, "header", textShape)
		add(ifNoneMatchHeader, "header", textShape)
	}
	if r.issues {
		add(idempotencyHeader, "header", textShape)
	}
	return all
}

func (r *route) outcomes(named components) map[string]outcome {
	var headers map[string]mediaType
	if r.versioned {
		headers = map[string]mediaType{etagHeader: {textShape}}
	}
	outcomes := map[string]outcome{}
	other := shapeOfJSON[failure](named)
	if success := r.successShape(named); success != nil {
		outcomes["200"] = outcome{"Success", headers, map[string]mediaType{cmp.Or(r.response.mediaType, mediaJSON): {success}}}
		if r.response.orFile != "" {
			outcomes["200"].Content[r.response.orFile] = mediaType{fileShape}
		}
		if r.response.anyStatus {
			other = anyOf([]*shape{success, other})
		}
	}
	if r.response.mayBeEmpty {
		outcomes["204"] = outcome{Description: "Success, with no body", Headers: headers}
	}
	outcomes["default"] = outcome{Description: "Failure", Content: map[string]mediaType{mediaJSON: {other}}}
	return outcomes
}

func (r *route) bodyShape(named components) *shape {
	var choices []*shape
	for _, t := range r.body {
		choice := named.ofInput(t, 0)
		if info, isKind := kindOfStruct(t); isKind && len(r.body) > 1 {
			requireType(choice, info)
		}
		if r.method == http.MethodPatch {
			choice.Required = nil
		}
		choices = append(choices, choice)
	}
	return anyOf(choices)
}
