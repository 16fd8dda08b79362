package command

import (
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestOnlyALargePolicysPartOfTheHeapGetsLessRoom(t *testing.T) {
	const large = 200_000
	testutil.Equal(t, "a small policy", gcPercentFor(1000, 1000*bytesPerObject), defaultGCPercent)
	testutil.Equal(t, "before the first collection", gcPercentFor(large, 0), defaultGCPercent)
	testutil.Equal(t, "a heap that is all policy", gcPercentFor(large, large*bytesPerObject/2), policyGCPercent)
	testutil.Equal(t, "a heap that is half policy", gcPercentFor(large, 2*large*bytesPerObject), 60)
}
