// Package userlist converts other servers' lists of users to HCL. Its input
// comes from package textfile, which bounds it. No error repeats a password or a hash.
package userlist

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/textfile"
)

// File is the text of an input file, and its name for error messages.
type File struct {
	Name string
	Text []byte
}

// position is a line of a file.
type position struct {
	file string
	line int
}

func (p position) errorf(format string, args ...any) error {
	return fmt.Errorf("%s:%d: %s", p.file, p.line, fmt.Sprintf(format, args...))
}

// eachLine calls read for each line that is neither empty nor a comment.
func (f File) eachLine(read func(at position, line string) error) error {
	for number, line := range textfile.Lines(string(f.Text)) {
		// HCL composes accents in any case. Doing so first makes names that look alike compare as equal.
		if err := read(position{f.Name, number}, norm.NFC.String(line)); err != nil {
			return err
		}
	}
	return nil
}

type user struct {
	at    position
	login string
	// field is password or password_hash, or empty if the user has neither.
	field, secret string
	roles         []string
}

// list is users in the order written.
type list struct {
	users   []*user
	byLogin map[string]*user
}

func (l *list) add(u *user) error {
	if earlier := l.byLogin[u.login]; earlier != nil {
		return u.at.errorf("the user %.80q is already on line %d", u.login, earlier.at.line)
	}
	if l.byLogin == nil {
		l.byLogin = map[string]*user{}
	}
	l.users = append(l.users, u)
	l.byLogin[u.login] = u
	return nil
}

func (u *user) join(group string) {
	if !slices.Contains(u.roles, group) {
		u.roles = append(u.roles, group)
	}
}

// variableMark starts a secret that is the name of an environment variable. No text file holds a zero byte.
const variableMark = "\x00"

var invalidNameChars = regexp.MustCompile(`[^\pL\pM\p{Nd}_]+`)

func (l *list) print(source string) ([]byte, error) {
	if len(l.users) == 0 {
		return nil, fmt.Errorf("%s: the file lists no users", source)
	}
	var blocks []config.Block
	taken := map[string]bool{}
	for _, u := range l.users {
		name := u.login
		if policy.ValidateName(name) != nil {
			// The login is not a valid object name. Derive one, and keep the login in the field username.
			for name = invalidNameChars.ReplaceAllString(name, "_"); taken[name] || l.byLogin[name] != nil; {
				name += "_"
			}
		}
		taken[name] = true
		value, err := u.value(name)
		if err != nil {
			return nil, u.at.errorf("the user %.80q: %v", u.login, err)
		}
		blocks = append(blocks, config.Block{Ref: policy.Ref{Kind: policy.KindUser, Name: name}, Value: value})
	}
	return config.PrintBlocks(blocks, func(text string) string {
		if variable, found := strings.CutPrefix(text, variableMark); found {
			return "env(" + config.Quote(variable) + ")"
		}
		return config.Quote(text)
	}), nil
}

func (u *user) value(name string) (schema.Value, error) {
	value := schema.Value{}.With("name", schema.String(name))
	if name != u.login {
		value = value.With("username", schema.String(u.login))
	}
	if len(u.roles) > 0 {
		roles := schema.Value{Kind: schema.List}
		for _, role := range u.roles {
			roles.Items = append(roles.Items, schema.String(role))
		}
		value = value.With("roles", roles)
	}
	checked := value
	if u.field != "" {
		if u.secret == "" || u.secret == schema.Keep {
			return value, errors.New("the password is missing")
		}
		value = value.With(u.field, schema.String(u.secret))
		if !strings.HasPrefix(u.secret, variableMark) {
			checked = value
		}
	}
	_, err := policy.Decode(policy.KindUser, checked)
	return value, err
}
