package schema

import (
	"reflect"
	"strings"
	"testing"
	"time"
)

type colour string

func (colour) Choices() []string { return []string{"red", "green"} }

type part struct {
	Name   string `json:"name" authd:"label"`
	Secret Secret `json:"secret"`
}

type sample struct {
	Count    uint8             `json:"count"`
	Ratio    float64           `json:"ratio"`
	On       *bool             `json:"on"`
	Wait     Duration          `json:"wait"`
	Size     Size              `json:"size"`
	Amount   Amount            `json:"amount"`
	Colour   colour            `json:"colour"`
	Networks Networks          `json:"networks"`
	At       Time              `json:"at"`
	Labels   map[string]string `json:"labels"`
	Parts    []part            `json:"parts" authd:"block=part"`
	Hidden   string            `json:"hidden" authd:"internal"`
}

func read(text string) (*sample, error) {
	value, err := ParseJSON([]byte(text))
	if err != nil {
		return nil, err
	}
	s := new(sample)
	return s, Decode(value, s)
}

func mustRead(t *testing.T, text string) *sample {
	t.Helper()
	s, err := read(text)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func asJSON(v Value) string { return string(v.appendJSON(nil)) }

func TestSpellingsThatMeanTheSame(t *testing.T) {
	for written, want := range map[string]string{
		`{"count": "7", "ratio": " 0.5 ", "on": "FALSE"}`: `{"count":7,"ratio":0.5,"on":false}`,
		`{"count": 1e2, "colour": "Red"}`:                 `{"count":100,"colour":"red"}`,
		`{"wait": 90}`:                                    `{"wait":"1m30s"}`,
		`{"wait": "1.5d"}`:                                `{"wait":"36h"}`,
		`{"wait": "48h", "size": 32768}`:                  `{"wait":"2d","size":"32KiB"}`,
		`{"size": "1 mb", "amount": "1KiB"}`:              `{"size":"1MB","amount":1024}`,
		`{"networks": "::ffff:10.1.2.3/104"}`:             `{"networks":["10.0.0.0/8"]}`,
		`{"at": "2030-01-01T01:00:00+01:00"}`:             `{"at":"2030-01-01T00:00:00Z"}`,
		`{"parts": {"name": "a", "secret": "s"}}`:         `{"parts":[{"name":"a","secret":"__keep__"}]}`,
	} {
		if got := asJSON(Encode(mustRead(t, written), ForFile)); got != want {
			t.Errorf("%s reads as %s, want %s", written, got, want)
		}
	}
	if wait, _ := Encode(&sample{Wait: Duration(1500 * time.Millisecond)}, ForAPI).Get("wait"); wait.Text != "1.5" {
		t.Errorf("the API shows %s", wait.Text)
	}
}

func TestWhatIsRefused(t *testing.T) {
	for written, want := range map[string]string{
		`{"color": "red"}`:                `unknown field "color"; did you mean "colour"?`,
		`{"hidden": "x"}`:                 `unknown field "hidden"`,
		`{"colour": "gren"}`:              `did you mean "green"?`,
		`{"count": 256}`:                  "too large",
		`{"count": -1}`:                   "cannot be negative",
		`{"count": 1.5}`:                  "not a whole number",
		`{"ratio": "NaN"}`:                "not a number",
		`{"ratio": "1,5"}`:                "ambiguous",
		`{"wait": "1M"}`:                  "ambiguous",
		`{"wait": "-1s"}`:                 "cannot be negative",
		`{"wait": "99999d"}`:              "longer than 100 years",
		`{"size": "big"}`:                 "not a size",
		`{"on": "maybe"}`:                 "not true or false",
		`{"parts": [{}, {"name": []}]}`:   "parts.1.name: expected a single value",
		`{"networks": [null]}`:            "cannot hold null",
		`{"count": 1, "count": 2}`:        "given twice",
		`{} {}`:                           "more text follows",
		"{\n\"count\":":                   "line 2",
		strings.Repeat("[", MaxDepth+1):   "nested more than",
		`{"labels": {"a": "` + "\xff\"}}": "not valid UTF-8",
	} {
		if _, err := read(written); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v, want %q", written, err, want)
		}
	}
}

func TestMerge(t *testing.T) {
	base, _ := ParseJSON([]byte(`{"a":1,"b":{"c":2,"d":3},"e":[1,2]}`))
	patch, _ := ParseJSON([]byte(`{"a":null,"b":{"c":4},"e":[3],"typo":null}`))
	if got, want := asJSON(base.Merge(patch)), `{"b":{"c":4,"d":3},"e":[3],"typo":null}`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	if got := asJSON(base); got != `{"a":1,"b":{"c":2,"d":3},"e":[1,2]}` {
		t.Errorf("the base became %s", got)
	}
}

func TestAKeptSecretFollowsItsBlock(t *testing.T) {
	stored := mustRead(t, `{"parts": [{"name": "a", "secret": "1"}, {"name": "b", "secret": "2"}]}`)
	written := mustRead(t, `{"parts": [{"name": "b", "secret": "__keep__"}, {"name": "a", "secret": "new"}]}`)
	if err := KeepSecrets(written, stored); err != nil || !reflect.DeepEqual(written.Parts, []part{{"b", "2"}, {"a", "new"}}) {
		t.Errorf("got %v, %v", written.Parts, err)
	}
	err := KeepSecrets(mustRead(t, `{"parts": [{"name": "c", "secret": "__keep__"}]}`), stored)
	if err == nil || !strings.Contains(err.Error(), "parts.0.secret: __keep__") {
		t.Errorf("got %v", err)
	}
}

func FuzzWhatIsPrintedReadsBack(f *testing.F) {
	f.Add(`{"count": 3, "wait": "1d2h", "size": "3KB", "networks": ["::1", "10.0.0.0/8"], "labels": {"a": "b"}, "on": true}`)
	f.Add(`{"wait": "36500d", "amount": 0.1, "at": "2030-01-01T00:00:00.5Z"}`)
	f.Fuzz(func(t *testing.T, text string) {
		s, err := read(text)
		if err != nil {
			return
		}
		first := asJSON(Encode(s, ForFile))
		if second := asJSON(Encode(mustRead(t, first), ForFile)); first != second {
			t.Errorf("%s reads back as %s", first, second)
		}
	})
}

func FuzzUnits(f *testing.F) {
	for _, seed := range []string{"1d2h", "1.5", "32KiB", "1e3MB", "1,000", "1d-1h", "36500d"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var duration Duration
		if duration.Parse(text) == nil && (duration < 0 || duration > Duration(maxDuration)) {
			t.Errorf("%q is the duration %d", text, duration)
		}
		var size, again Size
		if size.Parse(text) == nil && (size < 0 || again.Parse(size.Format(ForFile).Text) != nil || again != size) {
			t.Errorf("%q is the size %d, which reads back as %d", text, size, again)
		}
	})
}
