package redact

import (
	"net/url"
	"testing"
)

func TestQuery(t *testing.T) {
	for query, want := range map[string]string{
		"":                  "",
		"a=1&key&b=%zz":     "a=1&key&b=%zz",
		"a=1&key=k%31&b=2":  "a=1&key=<k1>&b=2",
		"%6bey=k&key=":      "%6bey=<k>&key=<>",
		"a=1;key=k;b=2&c=3": "a=1;key=<k;b=2>&c=3",
		"k%zzey=k":          "k%zzey=<k>",
	} {
		got := Query(query, func(name string) bool { return name == "key" }, func(value string) string { return "<" + value + ">" })
		if got != want {
			t.Errorf("%s became %s, want %s", query, got, want)
		}
	}
}

func FuzzNoSecretArgumentSurvives(f *testing.F) {
	f.Add("a=1&k%65y=s&key=t;b=2&key")
	f.Fuzz(func(t *testing.T, query string) {
		masked := Query(query, func(name string) bool { return name == "key" }, Mask)
		values, _ := url.ParseQuery(masked) // it skips only the arguments at fault
		for _, value := range values["key"] {
			if value != "" && value != Mask("") {
				t.Errorf("%q became %q", query, masked)
			}
		}
	})
}
