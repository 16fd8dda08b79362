package condition

import (
	"runtime"
	"strings"
	"testing"
)

// copies returns an expression whose value holds seed ten to the power of depth times.
func copies(seed string, depth int) string {
	return strings.Repeat("map(", depth) + "[" + seed + "]" + strings.Repeat(", [#,#,#,#,#,#,#,#,#,#])", depth)
}

func TestCopiesOfAValueArePaidFor(t *testing.T) {
	long := "headers['X-Long']"
	for _, text := range []string{
		"string(" + copies(long, 3) + ") == ''",
		"string(" + copies("1..100", 5) + ") == ''",
		copies("path", 8) + " == " + copies("path", 8),
		"max(" + copies("1", 8) + ") == 0",
		"string(map(map([" + long + "], ({a: #, b: #, c: #, d: #, e: #, f: #})), [#,#,#,#,#,#,#,#,#])) == ''",
		"string(map(1..5000, '" + strings.Repeat("x", 3000) + "')) == ''",
		strings.Repeat("upper(lower(", 100) + long + strings.Repeat("))", 100) + " == ''",
		"trim(" + long + ", " + long + " + 'é') == ''",
	} {
		p, err := Compile(text, Arrived)
		if err != nil {
			t.Fatalf("%.80s: %v", text, err)
		}
		in := sample()
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err = p.Holds(in)
		runtime.ReadMemStats(&after)
		if used := after.TotalAlloc - before.TotalAlloc; err == nil || !strings.Contains(err.Error(), "more work") || used > 16<<20 {
			t.Errorf("%.80s gave %v, and allocated %d bytes", text, err, used)
		}
	}
}

func TestAPlaceholderIsMeasuredBeforeItIsPrinted(t *testing.T) {
	template, err := ParseTemplate("{{map(1..5000, '"+strings.Repeat("x", 3000)+"')}}", Arrived)
	if err != nil {
		t.Fatal(err)
	}
	if text, err := template.Parts[0].value(sample()); err == nil {
		t.Errorf("%d bytes were printed", len(text))
	}
}
