package route

import (
	"regexp/syntax"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/authd-proxy/authd/internal/policy"
)

// maxStarts bounds the prefixes under which one pattern is indexed.
const maxStarts = 16

// pattern is a policy.Pattern with the literal text that its matches must have. That spares most
// requests the regular expression.
type pattern struct {
	policy.Pattern
	// starts has a prefix of each text that matches.
	starts []string
	// parts are all in each text that matches.
	parts []string
}

// spelling is what a text has been through before it is matched, such as strings.ToLower.
type spelling func(string) string

func asWritten(text string) string { return text }

func newPattern(p policy.Pattern, spell spelling) pattern {
	analysed := pattern{Pattern: p, starts: []string{p.Prefix}}
	if p.Exact() {
		return analysed
	}
	parsed, err := syntax.Parse(p.Expression(), syntax.Perl)
	if err != nil {
		return analysed
	}
	starts, _ := spell.starts(parsed)
	if !slices.ContainsFunc(starts, func(start string) bool { return len(start) < len(p.Prefix) }) {
		analysed.starts = starts
	}
	analysed.parts = slices.DeleteFunc(spell.parts(parsed), func(part string) bool { return strings.Contains(p.Prefix, part) })
	return analysed
}

func (p *pattern) matches(text string) bool {
	for _, part := range p.parts {
		if !strings.Contains(text, part) {
			return false
		}
	}
	return p.Matches(text)
}

// forms returns the ways in which one character of a literal can appear in a text, or nil if they are not known.
func (spell spelling) forms(r rune, flags syntax.Flags) []string {
	// A regular expression reads any invalid byte as RuneError.
	if r == utf8.RuneError || !utf8.ValidRune(r) {
		return nil
	}
	if flags&syntax.FoldCase == 0 {
		return []string{string(r)}
	}
	forms := []string{spell(string(r))}
	for other := unicode.SimpleFold(r); other != r; other = unicode.SimpleFold(other) {
		forms = append(forms, spell(string(other)))
	}
	slices.Sort(forms)
	return slices.Compact(forms)
}

// starts returns texts of which each match of re starts with one. whole says that each match is one of them.
func (spell spelling) starts(re *syntax.Regexp) (starts []string, whole bool) {
	switch re.Op {
	case syntax.OpEmptyMatch, syntax.OpBeginText, syntax.OpEndText, syntax.OpBeginLine, syntax.OpEndLine:
		return []string{""}, true
	case syntax.OpCapture:
		return spell.starts(re.Sub[0])
	case syntax.OpPlus:
		starts, _ = spell.starts(re.Sub[0])
		return starts, false
	case syntax.OpLiteral:
		return sequence(re.Rune, func(r rune) ([]string, bool) { return spell.forms(r, re.Flags), true })
	case syntax.OpConcat:
		return sequence(re.Sub, spell.starts)
	case syntax.OpQuest:
		return spell.choice(re.Sub[0], &syntax.Regexp{Op: syntax.OpEmptyMatch})
	case syntax.OpAlternate:
		return spell.choice(re.Sub...)
	case syntax.OpCharClass:
		return spell.choice(membersOf(re)...)
	default:
		return []string{""}, false
	}
}

// sequence is starts for parts that follow each other.
func sequence[T any](parts []T, startsOf func(T) ([]string, bool)) (starts []string, whole bool) {
	starts = []string{""}
	for _, part := range parts {
		endings, whole := startsOf(part)
		if len(endings) == 0 || len(starts)*len(endings) > maxStarts {
			return starts, false
		}
		var longer []string
		for _, start := range starts {
			for _, ending := range endings {
				longer = append(longer, start+ending)
			}
		}
		starts = longer
		if !whole {
			return starts, false
		}
	}
	return starts, true
}

// choice is starts for alternatives. None stands for too many.
func (spell spelling) choice(alternatives ...*syntax.Regexp) (starts []string, whole bool) {
	whole = true
	for _, alternative := range alternatives {
		more, complete := spell.starts(alternative)
		starts = append(starts, more...)
		whole = whole && complete
	}
	if len(starts) == 0 || len(starts) > maxStarts {
		return []string{""}, false
	}
	return starts, whole
}

// membersOf returns each character of a small class as a literal, and nil for a large class.
func membersOf(class *syntax.Regexp) (members []*syntax.Regexp) {
	const maxMembers = 4
	for bounds := range slices.Chunk(class.Rune, 2) {
		for r := bounds[0]; r <= bounds[1]; r++ {
			if len(members) == maxMembers {
				return nil
			}
			members = append(members, &syntax.Regexp{Op: syntax.OpLiteral, Rune: []rune{r}})
		}
	}
	return members
}

// parts returns texts that every match of re contains. Some may be empty.
func (spell spelling) parts(re *syntax.Regexp) (parts []string) {
	switch re.Op {
	case syntax.OpCapture, syntax.OpPlus, syntax.OpConcat:
		for _, sub := range re.Sub {
			parts = append(parts, spell.parts(sub)...)
		}
	case syntax.OpLiteral:
		parts = []string{""}
		for _, r := range re.Rune {
			if forms := spell.forms(r, re.Flags); len(forms) == 1 {
				parts[len(parts)-1] += forms[0]
			} else {
				parts = append(parts, "")
			}
		}
	}
	return parts
}
