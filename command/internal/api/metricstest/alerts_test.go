package metricstest

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/authd-proxy/authd/internal/testutil"
)

var (
	alertCases = filepath.Join(filepath.Dir(alerts), "alerts_test.yml")
	alertsPage = filepath.Join(root, "website", "docs", "operations", "alerts.md")
)

func readYAML[T any](t *testing.T, path string) (value T) {
	text, err := os.ReadFile(path)
	testutil.Must(t, err)
	testutil.Must(t, yaml.Unmarshal(text, &value))
	return value
}

type ruleFile struct {
	Groups []struct{ Rules []struct{ Alert string } }
}

type caseFile struct {
	Tests []struct {
		Cases []struct {
			Alertname string
			Expected  []struct{} `yaml:"exp_alerts"`
		} `yaml:"alert_rule_test"`
	}
}

func TestEachAlertHasCasesAndARemedy(t *testing.T) {
	t.Parallel()
	fires := map[string]bool{}
	staysQuiet := map[string]bool{}
	for _, test := range readYAML[caseFile](t, alertCases).Tests {
		for _, c := range test.Cases {
			if len(c.Expected) > 0 {
				fires[c.Alertname] = true
			} else {
				staysQuiet[c.Alertname] = true
			}
		}
	}
	page, err := os.ReadFile(alertsPage)
	testutil.Must(t, err)
	rules := 0
	for _, group := range readYAML[ruleFile](t, alerts).Groups {
		for _, rule := range group.Rules {
			rules++
			if !fires[rule.Alert] || !staysQuiet[rule.Alert] {
				t.Errorf("%s needs a case that fires and one that does not, in %s", rule.Alert, alertCases)
			}
			if !strings.Contains(string(page), "\n| `"+rule.Alert+"` |") {
				t.Errorf("%s needs a row in %s", rule.Alert, alertsPage)
			}
		}
	}
	testutil.Equal(t, "the rows in the manual", strings.Count(string(page), "\n| `Authd"), rules)
}

func TestMonitoringAlertsPassTheirCases(t *testing.T) {
	if *promtool == "" {
		t.Skip("this needs -promtool, which make test-external gives")
	}
	if output, err := exec.Command(*promtool, "test", "rules", alertCases).CombinedOutput(); err != nil {
		t.Errorf("%v:\n%s", err, output)
	}
}
