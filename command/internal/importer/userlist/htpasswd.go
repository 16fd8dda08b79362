package userlist

import "strings"

// FromHtpasswd returns the users of an htpasswd file. groups, which may be
// empty, is in the form of Apache's AuthGroupFile, and gives them their roles.
func FromHtpasswd(passwords, groups File) ([]byte, error) {
	var l list
	err := passwords.eachLine(func(at position, line string) error {
		login, rest, found := strings.Cut(line, ":")
		login = strings.TrimSpace(login)
		if !found || login == "" {
			return at.errorf("expected a name, a colon and a hash")
		}
		// nginx allows a comment after a second colon, and passwords in the clear.
		secret, _, _ := strings.Cut(rest, ":")
		if clear, plain := strings.CutPrefix(secret, "{PLAIN}"); plain {
			return l.add(&user{at: at, login: login, field: "password", secret: clear})
		}
		return l.add(&user{at: at, login: login, field: "password_hash", secret: strings.TrimSpace(secret)})
	})
	if err != nil {
		return nil, err
	}
	if err := groups.eachLine(l.readGroup); err != nil {
		return nil, err
	}
	return l.print(passwords.Name)
}

// readGroup reads one line of a group file. Like Apache, it ignores a member who is not in the password file.
func (l *list) readGroup(at position, line string) error {
	group, rest, found := strings.Cut(line, ":")
	group = strings.TrimSpace(group)
	if !found || group == "" {
		return at.errorf("expected a group, a colon and its members")
	}
	// What stands between quotes is one name.
	for i, part := range strings.Split(rest, `"`) {
		members := []string{part}
		if i%2 == 0 {
			members = strings.Fields(part)
		}
		for _, member := range members {
			if u := l.byLogin[member]; u != nil {
				u.join(group)
			} else if strings.Contains(member, ",") {
				return at.errorf("put spaces between members, and no commas")
			}
		}
	}
	return nil
}
