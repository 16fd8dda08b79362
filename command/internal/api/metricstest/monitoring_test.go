package metricstest

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"github.com/authd-proxy/authd/internal/testutil"
)

var promtool = flag.String("promtool", "", "also check the output, the rules and the dashboard's queries with this promtool")

const root = "../../../.."

var (
	alerts    = filepath.Join(root, "scripts", "deploy", "monitoring", "alerts.yml")
	dashboard = filepath.Join(root, "scripts", "deploy", "monitoring", "grafana-dashboard.json")
	manual    = filepath.Join(root, "website", "docs", "reference", "metrics.md")
)

func (s site) read(path string) string {
	text, err := os.ReadFile(path)
	testutil.Must(s, err)
	return string(text)
}

func TestMonitoringFilesFitTheMetrics(t *testing.T) {
	s := newSite(t)
	scraped := s.exercise()
	problems, err := promlint.New(strings.NewReader(scraped)).Lint()
	if err != nil || len(problems) > 0 {
		t.Errorf("lint: %v %v", problems, err)
	}
	for _, path := range []string{alerts, dashboard, manual} {
		names := regexp.MustCompile(`\bauthd_\w+`).FindAllString(s.read(path), -1)
		if len(names) == 0 {
			t.Errorf("%s names no metric", path)
		}
		for _, name := range names {
			if !strings.Contains(scraped, "\n"+name+" ") && !strings.Contains(scraped, "\n"+name+"{") && !strings.Contains(scraped, "# TYPE "+name+" ") {
				t.Errorf("%s names %s, which does not exist", path, name)
			}
		}
	}
	page := s.read(manual)
	for _, family := range regexp.MustCompile(`# TYPE (authd_\w+)`).FindAllStringSubmatch(scraped, -1) {
		if !strings.Contains(page, "`"+family[1]+"`") {
			t.Errorf("the manual does not name %s", family[1])
		}
	}
	queries := s.dashboardAsRules()
	if *promtool != "" {
		s.runPromtool(scraped, "check", "metrics")
		s.runPromtool("", "check", "rules", alerts, queries)
	}
}

// dashboardAsRules writes the dashboard's queries to a file that promtool can check.
func (s site) dashboardAsRules() (path string) {
	var board struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	testutil.Must(s, json.Unmarshal([]byte(s.read(dashboard)), &board))
	rules := "groups:\n- name: dashboard\n  rules:\n"
	for i, panel := range board.Panels {
		for j, target := range panel.Targets {
			rules += fmt.Sprintf("  - record: panel_%d_%d\n    expr: %q\n", i, j, strings.ReplaceAll(target.Expr, "$__rate_interval", "1m"))
		}
	}
	path = filepath.Join(s.TempDir(), "dashboard.yml")
	testutil.Must(s, os.WriteFile(path, []byte(rules), 0o600))
	return path
}

func (s site) runPromtool(stdin string, args ...string) {
	cmd := exec.Command(*promtool, args...)
	cmd.Stdin = strings.NewReader(stdin)
	output, err := cmd.CombinedOutput()
	s.Logf("promtool %s:\n%s", strings.Join(args, " "), output)
	if err != nil {
		s.Error(err)
	}
}
