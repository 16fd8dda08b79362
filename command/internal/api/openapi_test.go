package api_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"

	"github.com/authd-proxy/authd/command/internal/api"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/settings"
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

func TestEveryRouteDeclaresItsIDResponseAndDryRun(t *testing.T) {
	t.Parallel()
	for _, route := range api.RouteNames() {
		if fault := route.DeclarationFault(); fault != "" {
			t.Errorf("%s %s %s", route.Method, route.Path, fault)
		}
	}
}

// closedDocument is the OpenAPI document, changed so that a field that it lacks is an error too.
var closedDocument = sync.OnceValues(func() (*openapi3.T, error) {
	text, err := api.OpenAPIDocument()
	if err != nil {
		return nil, err
	}
	closed := strings.ReplaceAll(string(text), `"properties":{`, `"additionalProperties":false,"properties":{`)
	return openapi3.NewLoader().LoadFromData([]byte(closed))
})

// checkAgainstOpenAPI runs for every answer that any test of this package gets.
func checkAgainstOpenAPI(request *http.Request, answer response) error {
	doc, err := closedDocument()
	path := api.PathOfRoute(request)
	if err != nil || path == "" || request.Method == http.MethodHead {
		return err
	}
	outcomes := doc.Paths.Value(strings.Replace(path, "...}", "}", 1)).GetOperation(strings.Replace(request.Method, "LIST", http.MethodGet, 1)).Responses
	outcome := outcomes.Status(answer.status)
	if outcome == nil {
		outcome = outcomes.Default()
	}
	if answer.header.Get("ETag") != "" && answer.status < 300 && outcome.Value.Headers["ETag"] == nil {
		return errors.New("it has an ETag")
	}
	if answer.status == http.StatusNoContent && outcome.Value.Content == nil {
		return nil
	}
	contentType := answer.header.Get("Content-Type")
	content := outcome.Value.Content.Get(contentType)
	if content == nil {
		return fmt.Errorf("it has the type %q", contentType)
	}
	if content.Schema.Value.Format == "binary" {
		return nil
	}
	var body fields
	if err := json.Unmarshal([]byte(answer.body), &body); err != nil {
		return err
	}
	return content.Schema.Value.VisitJSON(body, openapi3.VisitAsResponse())
}

func TestEveryRoutesAnswerFitsTheOpenAPIDocument(t *testing.T) {
	auditFile := filepath.Join(t.TempDir(), "audit.log")
	s := startShowroom(t)
	for _, route := range api.RouteNames() {
		// A device makes every write wait for the disk, so only the routes that need one have one.
		var devices []settings.AuditDevice
		if strings.Contains(route.Path, "audit") {
			devices = append(devices, settings.AuditDevice{Type: "file", Name: "x", Path: schema.Path(auditFile)})
		}
		useDevices, err := s.node.Audit.Prepare(devices)
		testutil.Must(t, err)
		testutil.Must(t, useDevices())
		if got := s.example(route).send(); got.status >= 300 && !neverSucceeds(route) {
			t.Errorf("%s: got %d %s; give the route an example that works", got.call, got.status, got.body)
		}
		if route.Changes() {
			s.furnish()
		}
	}
}

func TestTheCheckAgainstOpenAPIFindsWrongAnswers(t *testing.T) {
	a := start(t)
	a.put(rateLimits+"q", `{"rate":1}`).is(204)
	good := a.get(rateLimits + "q").is(200)
	request := httptest.NewRequest(http.MethodGet, "/v1/"+rateLimits+"q", nil)
	for _, wrong := range []string{`"rate":"1",`, `"rate":1,"colour":"red",`, ``} {
		bad := good
		bad.body = strings.Replace(good.body, `"rate":1,`, wrong, 1)
		if checkAgainstOpenAPI(request, bad) == nil {
			t.Errorf("%s passes", bad.body)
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
