package config

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
)

// codeTokens lists the tokens of text that carry a meaning, each with its line.
func codeTokens(text []byte, line int) (listed []string) {
	tokens, _ := hclsyntax.LexConfig(text, "a.hcl", hcl.Pos{Line: line, Column: 1})
	for _, token := range tokens {
		if token.Type != hclsyntax.TokenComment && token.Type != hclsyntax.TokenNewline && token.Type != hclsyntax.TokenEOF {
			listed = append(listed, fmt.Sprintf("%d %v %q", token.Range.Start.Line, token.Type, token.Bytes))
		}
	}
	return listed
}

// checkSplit compares the smallest pieces of text with HCL's reading of the whole, and reports whether text is valid.
func checkSplit(t *testing.T, text string) bool {
	whole, wholeErrs := parse("a.hcl", piece{text: []byte(text), line: 1})
	var tokens []string
	var blocks int
	for p := range splitNative("a.hcl", []byte(text), 1) {
		body, errs := parse("a.hcl", p)
		if errs.HasErrors() {
			if !wholeErrs.HasErrors() {
				t.Errorf("%q is valid, but its piece %q is not: %v", text, p.text, errs)
			}
			return false
		}
		blocks += len(body.(*hclsyntax.Body).Blocks)
		tokens = append(tokens, codeTokens(p.text, p.line)...)
	}
	if wholeErrs.HasErrors() {
		// The loader finds an attribute that two pieces give.
		if wholeErrs[0].Summary != "Attribute redefined" {
			t.Errorf("the pieces of %q are valid, but it is not: %v", text, wholeErrs)
		}
		return false
	}
	if !slices.Equal(tokens, codeTokens([]byte(text), 1)) || blocks != len(whole.(*hclsyntax.Body).Blocks) {
		t.Errorf("the pieces of %q give %q", text, tokens)
	}
	return true
}

func TestPiecesSayWhatTheWholeFileSays(t *testing.T) {
	gaps := []string{"", " ", "\n", "\n\n\n\n", " # } \" <<E\n", "// {\n#\n#\n", "/* \"\n} */", "/**/ /**/ /**/", "\r\n"}
	values := []string{
		`1`, `"}"`, `"\"{#"`, `"\\"`, `"$${"`, `"$$${"`, `"%%{ // "`, `"${"}"}/*"`, `"${{a = "#"}.a}"`, `"%{if true}\"%{endif}"`, `"$"`, `4 / 2`,
		"<<E\n}\n\n\n\n# a\n\"\nEE\nE", "<<-É\n ${1}É\n  /*\n\\\n É", "<<E\n${<<F\nE\nF\n}\nE", "<<E\nE", "\"${\n\n\n1 # \"\n}\"", "[\n#\n#\n#\n1,\n\n\n2]",
	}
	random := rand.New(rand.NewPCG(1, 2))
	pick := func(from []string) string { return from[random.IntN(len(from))] }
	valid := 0
	for range 600 {
		var text strings.Builder
		for i := range 3 {
			attribute := fmt.Sprintf("a%d = %s%s\n", i, pick(values), pick(gaps))
			text.WriteString(pick(gaps) + pick([]string{attribute, "b \"{\" {\n" + pick(gaps) + attribute + pick(gaps) + "}\n"}))
		}
		if checkSplit(t, text.String()+pick(gaps)) {
			valid++
		}
	}
	if valid < 150 {
		t.Errorf("only %d files were valid", valid)
	}
}

func FuzzSplit(f *testing.F) {
	f.Add("a \"b\" {\n#\n\n\n c = <<-E\n ${\"}\"}\n E\n}\n/* */ d = \"$${\\\"\"\n")
	f.Fuzz(func(t *testing.T, text string) {
		// Package textfile removes the mark, which HCL would skip at the start of each piece.
		checkSplit(t, strings.ReplaceAll(text, "\ufeff", ""))
	})
}

func TestAFaultFarIntoAFileNamesItsLine(t *testing.T) {
	var native, json strings.Builder
	for i := range 1000 {
		fmt.Fprintf(&native, "user \"u%d\" {\n#\n\n\n}\n", i)
		fmt.Fprintf(&json, "\"u%d\":\n{},\n", i)
	}
	for _, c := range []struct{ name, text, want string }{
		{"a.hcl", native.String() + "user \"x\" {\n#\n#\n#\nrolez = 1\n}", "a.hcl:5005: unknown name \"rolez\""},
		{"a.hcl", "node_id = 1\n" + native.String() + "node_id = 2", "a.hcl:5002: node_id is given twice; the first is at a.hcl:1"},
		{"a.hcl", native.String() + "/* user", "a.hcl:5001: this comment has no closing */"},
		{"a.json", `{"user": {` + json.String() + "\"x\":\n{\"rolez\": 1}}}", "a.json:2002: unknown name \"rolez\""},
		{"a.json", `[{"user": [{` + json.String() + `"x": {}}, {}, {"u0": {}}]}]`, `a.json:2001: user "u0" is given twice; the first is at a.json:2`},
		{"a.json", `{"user": [{"a": {}}, 1]}`, "a.json:1: a JSON object is required"},
		{"a.json", `{"quota": {"rate-limit": {}}}`, "Missing block label"},
		{"a.json", `1`, "Root value must be object"},
		{"a.json", `{"//": "why", "user": {"a\"}": {}}}`, "is not a valid name"},
		{"a.json", `{}`, "no error"},
	} {
		if got := errorIn(c.name, c.text); !strings.Contains(got, c.want) {
			t.Errorf("%.60s\ngave: %s\nwant: %s", c.text, got, c.want)
		}
	}
}

// allocatedBy is only exact while no parallel test runs.
func allocatedBy(work func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	work()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func TestCommentsCostLittleMemory(t *testing.T) {
	comments := strings.Repeat("#\n\n// a\n", 1<<15)
	for _, text := range []string{comments + `user "u" {}`, "user \"u\" {\nroles = [\n" + comments + "]\n}"} {
		var got string
		if allocated := allocatedBy(func() { got = errorIn("a.hcl", text) }); got != "no error" || allocated > 20*uint64(len(text)) {
			t.Errorf("%d bytes of text took %d bytes, and gave %s", len(text), allocated, got)
		}
	}
}

func TestNoSyntaxTreeIsKept(t *testing.T) {
	const routes = 2000
	var text []byte
	for i := range routes {
		text = fmt.Appendf(text, "route \"r%d\" {\nurl = \"http://a\"\nmatch { path_prefix = \"/%[1]d/\" }\n}\n", i)
	}
	live := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	before := live()
	files, err := Parse("a.hcl", text)
	if err != nil {
		t.Fatal(err)
	}
	if each := (live() - before) / routes; each > 2500 || len(files.Blocks) != routes {
		t.Errorf("each of %d routes keeps %d bytes", len(files.Blocks), each)
	}
}

func TestAnOversizeBlockIsRefusedBeforeItIsParsed(t *testing.T) {
	items := strings.Repeat("1,", maxBlockTokens/2+pieceTokens)
	for name, text := range map[string]string{"a.hcl": "\nnode_id = [" + items + "1]", "a.json": "{\n\"node_id\": [" + items + "1]}"} {
		var got string
		allocated := allocatedBy(func() { got = errorIn(name, text) })
		if !strings.Contains(got, name+":2: one block cannot have more than 1000000 tokens") || allocated > 20*uint64(len(text)) {
			t.Errorf("%s took %d bytes, and gave %s", name, allocated, got)
		}
	}
}

func TestTheTotalsOfAConfigAreBounded(t *testing.T) {
	dir := dirOf(t, "a.hcl", `list "l" { entries = file("in.txt") }`, "in.txt", "a\nb\nc\n")
	for want, nearlyFill := range map[string]func(*loader){
		"256 MiB together":         func(l *loader) { l.size = maxTotalSize - 40 },
		"more than 4000000 values": func(l *loader) { l.values = maxValues - 4 },
		"more than 500000 policy":  func(l *loader) { l.files.Blocks = make([]Block, maxBlocks, maxBlocks+1) },
	} {
		l := newLoader()
		nearlyFill(l)
		if _, err := l.load([]string{dir}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestALoopCannotMultiplyTheConfig(t *testing.T) {
	items := "[" + strings.Repeat("1,", 2000) + "]"
	for _, loop := range []string{
		"[for a in " + items + ": [for b in " + items + ": b]]",
		"[for a in " + items + ": " + items + "]",
		"[for a in [" + items + "]: [for b in a: " + items + "]]",
	} {
		for name, text := range map[string]string{"a.hcl": "user \"u\" { roles = " + loop + " }", "a.json": `{"node_id": "${` + loop + `}"}`} {
			if got := errorIn(name, text); !strings.Contains(got, name+":1: written out, this for expression") {
				t.Errorf("%.60s gave %.200s", text, got)
			}
		}
	}
	if got := errorIn("a.hcl", `user "u" { roles = [for a in `+items+`: "role-${a}"] }`); got != "no error" {
		t.Error(got)
	}
}
