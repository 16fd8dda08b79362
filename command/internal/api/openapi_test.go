package api_test

import (
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"

	"github.com/authd-proxy/authd/command/internal/api"
	"github.com/authd-proxy/authd/internal/testutil"
)

func TestOpenAPIIsValidAndCoversEveryRoute(t *testing.T) {
	a := start(t)
	doc, err := openapi3.NewLoader().LoadFromData([]byte(a.get("sys/internal/specs/openapi").is(200).body))
	testutil.Must(t, err)
	testutil.Must(t, doc.Validate(t.Context()))
	for _, route := range api.RouteNames() {
		method := strings.Replace(route.Method, "LIST", http.MethodGet, 1)
		item := doc.Paths.Value(strings.Replace(route.Path, "...}", "}", 1))
		if item == nil || item.GetOperation(method) == nil {
			t.Errorf("%s %s is not in the document", route.Method, route.Path)
			continue
		}
		operation := item.GetOperation(method)
		if listed := operation.Parameters.GetByInAndName("query", "list") != nil; operation.Summary == "" || listed != (route.Method == "LIST") {
			t.Errorf("%s %s has no summary, or another route took its place", route.Method, route.Path)
		}
	}

	quota := doc.Paths.Value("/v1/" + rateLimits + "{name}").Post.RequestBody.Value.Content.Get("application/json").Schema.Value
	for body, valid := range map[string]bool{
		`{"rate":1.5,"interval":"1m","methods":["GET"],"stack":true}`: true,
		`{"interval":60}`:                 false,
		`{"rate":1,"consistency":"weak"}`: false,
	} {
		var decoded fields
		testutil.Must(t, json.Unmarshal([]byte(body), &decoded))
		if err := quota.VisitJSON(decoded); (err == nil) != valid {
			t.Errorf("%s: %v", body, err)
		}
	}
}

func TestTheManualNamesEveryRoute(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile(filepath.Join("..", "..", "..", "website", "docs", "reference", "api.md"))
	testutil.Must(t, err)
	for _, route := range api.RouteNames() {
		path := pathParameter.ReplaceAllStringFunc(strings.TrimPrefix(route.Path, "/v1/"), func(parameter string) string {
			return strings.ToUpper(strings.Trim(parameter, "{.}"))
		})
		if !strings.Contains(string(page), "`"+path+"`") {
			t.Errorf("reference/api.md does not name `%s`", path)
		}
	}
}
