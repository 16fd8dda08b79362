package measure

import "testing"

// Checkpoints store a measure as its number.
func TestReleasedCountsKeepTheirNumbers(t *testing.T) {
	released := map[string]uint8{"": 0, "requests": 0, "errors": 3, "auth_failures": 4, "bytes_in": 5, "bytes_out": 6}
	for count, want := range released {
		if got := ByCount(count); got != want {
			t.Errorf("count %q is measure %d, want %d", count, got, want)
		}
	}
}

func TestEachCountNamesOneMeasure(t *testing.T) {
	seen := map[uint8]string{}
	for _, count := range Counts() {
		m := ByCount(count)
		if other, taken := seen[m]; taken || Of(m).Count != count {
			t.Errorf("count %q leads to measure %d, which is %q", count, m, other)
		}
		seen[m] = count
	}
}
