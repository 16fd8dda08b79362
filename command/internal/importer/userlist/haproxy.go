package userlist

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// sections are the keywords that start a section of an HAProxy config, and so end a userlist.
var sections = strings.Fields(`acme backend cache crt-store defaults fcgi-app frontend global http-errors listen
	log-forward log-profile mailers peers program resolvers ring traces userlist`)

// haproxyList reads one userlist section.
type haproxyList struct {
	list
	groups []group
}

type group struct {
	at      position
	name    string
	members []string
}

// FromHAProxy returns the users of the userlist called name, which may be empty if the config has only one.
func FromHAProxy(file File, name string) ([]byte, error) {
	var l haproxyList
	var names []string
	var inside bool
	err := file.eachLine(func(at position, line string) error {
		first := strings.Fields(line)[0]
		inside = inside && !slices.Contains(sections, first)
		if !inside && first != "userlist" {
			return nil
		}
		words, err := splitWords(line)
		switch {
		case err != nil:
			return at.errorf("%v", err)
		case inside:
			return l.read(at, words)
		case len(words) != 2:
			return at.errorf("a userlist has one name")
		}
		// As in HAProxy, only the first userlist of a given name is used.
		inside = (words[1] == name || (name == "" && names == nil)) && !slices.Contains(names, words[1])
		names = append(names, words[1])
		return nil
	})
	switch {
	case err != nil:
		return nil, err
	case names == nil:
		return nil, fmt.Errorf("%s: the file has no userlist section", file.Name)
	case name == "" && len(names) > 1, name != "" && !slices.Contains(names, name):
		return nil, fmt.Errorf("%s: choose one of its lists with -userlist: %q", file.Name, names)
	}
	for _, g := range l.groups {
		for _, member := range g.members {
			if l.byLogin[member] == nil {
				return nil, g.at.errorf("the list has no user %.80q", member)
			}
			l.byLogin[member].join(g.name)
		}
	}
	return l.print(file.Name)
}

func (l *haproxyList) read(at position, words []string) error {
	if len(words) == 0 || len(words)%2 != 0 || (words[0] != "user" && words[0] != "group") {
		return at.errorf(`expected "user NAME" or "group NAME", and then options with a value each`)
	}
	u := &user{at: at, login: words[1]}
	g := group{at: at, name: words[1]}
	for pair := range slices.Chunk(words, 2) {
		switch option, value := words[0]+" "+pair[0], pair[1]; {
		case option == "user password":
			u.field = "password_hash"
			u.secret = value
		case option == "user insecure-password":
			u.field = "password"
			u.secret = value
		case strings.HasPrefix(value, variableMark):
			return at.errorf("only a password can come from a variable")
		case option == "user groups":
			for _, name := range splitCommas(value) {
				u.join(name)
			}
		case option == "group users":
			g.members = append(g.members, splitCommas(value)...)
		case pair[0] != words[0] || value != words[1]:
			return at.errorf("a user's options are password, insecure-password and groups, and a group's is users")
		}
	}
	if words[0] == "user" {
		return l.add(u)
	}
	l.groups = append(l.groups, g)
	return nil
}

func splitCommas(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == ',' })
}

var wholeVariable = regexp.MustCompile(`^"\$(?:\{(\w+)\}|(\w+))"(?:\s|$)`)

// splitWords follows HAProxy's quoting. A word that is one variable comes back as variableMark and its name.
func splitWords(line string) (words []string, err error) {
	for {
		line = strings.TrimLeft(line, " \t")
		if line == "" || line[0] == '#' {
			return words, nil
		}
		var word string
		if match := wholeVariable.FindStringSubmatch(line); match != nil {
			word = variableMark + match[1] + match[2]
			line = line[len(match[0]):]
		} else if word, line, err = cutWord(line); err != nil {
			return nil, err
		}
		words = append(words, word)
	}
}

func cutWord(line string) (word, rest string, err error) {
	var text []byte
	var quote byte
	for i := 0; i < len(line); i++ {
		switch c := line[i]; {
		case quote == 0 && strings.IndexByte(" \t#", c) >= 0:
			return string(text), line[i:], nil
		case quote == 0 && (c == '"' || c == '\''):
			quote = c
		case quote != 0 && c == quote:
			quote = 0
		case c == '$' && quote == '"':
			return "", "", errors.New(`a variable must be a whole word; for a plain "$", use single quotes`)
		case c != '\\' || quote == '\'' || i+1 == len(line):
			text = append(text, c)
		case strings.IndexByte(` #\'"`, line[i+1]) >= 0 || (line[i+1] == '$' && quote == '"'):
			i++
			text = append(text, line[i])
		case strings.IndexByte("nrtx", line[i+1]) >= 0:
			return "", "", errors.New(`write the character itself in place of \n, \r, \t or \x`)
		default:
			text = append(text, c)
		}
	}
	if quote != 0 {
		return "", "", errors.New("a quote is not closed")
	}
	return string(text), "", nil
}
