package sim

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
)

// figures holds the worst value met of each thing measured. The manual's guarantees quote them.
type figures map[string]float64

func (f figures) note(what string, value float64) { f[what] = max(f[what], value) }

var consistencyNames = [...]string{quota.Cluster: "cluster", quota.Strict: "strict", quota.Node: "node"}

// noteFor files a figure under the kind of d.
func (f figures) noteFor(d *quota.Definition, what string, value float64) {
	f.note(consistencyNames[d.Consistency]+": "+what, value)
}

func (f figures) merge(other figures) {
	for what, value := range other {
		f.note(what, value)
	}
}

func (f figures) print(t *testing.T) {
	text := "the worst of all seeds"
	for _, what := range slices.Sorted(maps.Keys(f)) {
		text += fmt.Sprintf("\n%8.1f  %s", f[what], what)
	}
	t.Log(text)
}

func inMs(d time.Duration) float64 { return float64(d) / float64(ms) }

// refillMs is how long d takes to refill so many tokens.
func refillMs(d *quota.Definition, tokens float64) float64 { return 1000 * tokens / d.Primary.Rate }
