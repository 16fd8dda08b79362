package filesync

import (
	"fmt"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

// joiner returns a function that joins a node to a cluster, with the files that the cluster was seeded from.
// They hold routes, each with a quota whose path must be looked for among the routes' prefixes.
func joiner(t testing.TB, routes int) (join func()) {
	var text strings.Builder
	for i := range routes {
		fmt.Fprintf(&text, "route \"r%d\" {\nurl = \"http://b.test\"\nmatch { path_prefix = \"/api/r%[1]d\" }\n}\n", i)
		fmt.Fprintf(&text, "quota \"rate-limit\" \"q%d\" {\npath = \"api/r%[1]d\"\nrate = 1\n}\n", i)
	}
	files, err := config.Parse("policy.hcl", []byte(text.String()))
	testutil.Must(t, err)
	cluster := &machine{policy.NewState()}
	start := func() {
		syncer, err := New(cluster, "", nil, hclog.NewNullLogger())
		testutil.Must(t, err)
		testutil.Must(t, syncer.Start(t.Context(), files))
	}
	start()
	return start
}

func TestTheWorkOfJoiningIsLinearInTheFiles(t *testing.T) {
	few := testing.AllocsPerRun(1, joiner(t, 40))
	many := testing.AllocsPerRun(1, joiner(t, 160))
	if many > 5*few {
		t.Errorf("a join makes %.0f allocations with 40 routes, and %.0f with four times as many", few, many)
	}
}

func BenchmarkJoin(b *testing.B) {
	for _, routes := range []int{1000, 2000, 4000} {
		b.Run(fmt.Sprint("routes=", routes), func(b *testing.B) {
			join := joiner(b, routes)
			for b.Loop() {
				join()
			}
		})
	}
}
