package policy

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/schema"
)

// MetricLabels are added to every metric of a user.
type MetricLabels map[string]string

const maxMetricLabels = 16

var metricLabelName = regexp.MustCompile(`^[a-zA-Z_][a-zA-Z0-9_]{0,63}$`)

func (l MetricLabels) validate() error {
	if len(l) > maxMetricLabels {
		return fmt.Errorf("cannot hold more than %d labels", maxMetricLabels)
	}
	for _, name := range slices.Sorted(maps.Keys(l)) {
		switch {
		case !metricLabelName.MatchString(name) || strings.HasPrefix(name, "__"):
			return fmt.Errorf(`%.80q is not a label's name: use letters, digits and "_", and start with a letter`, name)
		case slices.Contains([]string{"username", "code", "le", "quantile"}, name):
			return schema.Errorf(name, "this label is authd's own")
		}
		if err := validateText(l[name], maxNameSize); err != nil {
			return schema.Within(name, err)
		}
	}
	return nil
}
