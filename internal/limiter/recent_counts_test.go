package limiter

import (
	"encoding/binary"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/quota"
)

func numberedKey(n int) (key quota.Key) {
	binary.BigEndian.PutUint64(key[8:], uint64(n))
	return key
}

func TestACountLastsSixtySteps(t *testing.T) {
	counts := recentCounts{maxKeys: maxRefusedKeys}
	id := quotaKey{1, numberedKey(1)}
	for _, step := range []int64{5, 5, 30, 29} {
		counts.add(id, step)
	}
	testutil.Equal(t, "another quota's keys", len(counts.of(2, 30)), 0)
	testutil.Equal(t, "the count after 60 steps", counts.of(1, 65)[id.key], 4)
	testutil.Equal(t, "the count a step later", counts.of(1, 66)[id.key], 2)
	testutil.Equal(t, "the keys in the end", len(counts.of(1, 91)), 0)
	counts.add(id, 5+10*countedSteps)
	testutil.Equal(t, "the count of a key that is back", counts.of(1, 5+10*countedSteps)[id.key], 1)
}

// A key is lost only if all the samples of one eviction hit the few that are checked, which has odds of under 1 in 10^20.
func TestAFloodOfKeysDisplacesNeitherAFlooderNorAnotherQuota(t *testing.T) {
	counts := recentCounts{maxKeys: maxRefusedKeys}
	quiet := quotaKey{2, numberedKey(0)}
	flooder := quotaKey{1, numberedKey(0)}
	counts.add(quiet, 0)
	counts.add(flooder, 0)
	const flood = 50_000
	for i := range flood {
		counts.add(quotaKey{1, numberedKey(i + 1)}, 0)
		if i%100 == 0 {
			counts.add(flooder, 0)
		}
	}
	testutil.Equal(t, "the keys that are kept", len(counts.index), maxRefusedKeys)
	testutil.Equal(t, "the flooded quota's keys", counts.keysOf[1], maxRefusedKeys-1)
	testutil.Equal(t, "the flooder's count", counts.of(1, 0)[flooder.key], 1+flood/100)
	testutil.Equal(t, "the other quota's count", counts.of(2, 0)[quiet.key], 1)
	testutil.Equal(t, "allocations for a known key", testing.AllocsPerRun(100, func() { counts.add(flooder, 0) }), 0)
}

func BenchmarkRecentCounts(b *testing.B) {
	for name, step := range map[string]int{"one key": 0, "a new key each time": 1} {
		b.Run(name, func(b *testing.B) {
			counts := recentCounts{maxKeys: maxRefusedKeys}
			b.ReportAllocs()
			for n := 0; b.Loop(); n += step {
				counts.add(quotaKey{1, numberedKey(n)}, 0)
			}
		})
	}
}
