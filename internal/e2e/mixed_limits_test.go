package e2e

import (
	"fmt"
	"net/http"
	"strconv"
	"testing"
	"time"
)

func TestMixedReleasesShareQuotas(t *testing.T) {
	needFirstRelease(t)
	t.Parallel()
	b := startBackend(t)
	all := newCluster(t, 3, b.openRoute())
	all[0].program = *firstRelease
	all.start()
	for i, name := range []string{"old", "new"} {
		t.Run(name+" leader", func(t *testing.T) {
			l := limits{t, all.forSubtest(t), b}
			l.moveLeaderTo(l.at(i))
			l.dailyTotalThroughAReset(name + "-daily")
			l.longestWaitOfTwo(name + "-waits")
		})
	}
}

func (l limits) dailyTotalThroughAReset(path string) {
	// A zone in which it is about noon, so that the day cannot end during the test.
	zone := fmt.Sprintf("Etc/GMT%+d", time.Now().UTC().Hour()-12)
	l.quota(path, fmt.Sprintf(`"path": %q, "rate": 600, "period": "day", "time_zone": %q`, path, zone))
	for _, n := range l.nodes[:2] {
		l.wantPasses(600, 700, "/"+path)
		n.cli("quota", "reset", path)
	}
}

// longestWaitOfTwo asks the last node, which must be of this release.
func (l limits) longestWaitOfTwo(path string) {
	l.quota(path, fmt.Sprintf(`"path": %q, "rate": 1, "interval": "1h", "stack": true`, path))
	l.quota(path+"-export", fmt.Sprintf(`"path": "%s/export", "rate": 1, "interval": "100h"`, path))
	export := "/" + path + "/export"
	wantStatuses(l, []int{http.StatusOK, http.StatusTooManyRequests}, l.at(1).get(export), l.at(2).get("/"+path))
	if wait, _ := strconv.Atoi(l.at(2).get(export).header.Get("Retry-After")); wait < 99*3600 {
		l.Errorf("Retry-After is %d, want about 100 hours", wait)
	}
}
