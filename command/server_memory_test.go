package command

import (
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestOnlyALargePolicysPartOfTheHeapGetsLessRoom(t *testing.T) {
	const large = 200_000
	const size = large * bytesPerObject
	testutil.Equal(t, "a small policy", gcPercentFor(1000, 1000*bytesPerObject, 0), defaultGCPercent)
	testutil.Equal(t, "before the first collection", gcPercentFor(large, 0, 0), defaultGCPercent)
	testutil.Equal(t, "a heap that is all policy", gcPercentFor(large, size/2, 0), policyGCPercent)
	testutil.Equal(t, "a heap that is half policy", gcPercentFor(large, 2*size, 0), 55)
	testutil.Equal(t, "traffic that allocates", gcPercentFor(large, size, size/4), 75)
	testutil.Equal(t, "traffic that allocates a great deal", gcPercentFor(large, size, size), defaultGCPercent)
}
