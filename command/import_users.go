package command

import (
	"flag"

	"github.com/authd-proxy/authd/command/internal/importer/userlist"
)

func importHtpasswdCommand() command {
	return command{
		name:      "import htpasswd",
		arguments: "FILE",
		synopsis:  "Print the users of an htpasswd file as HCL",
		details:   `FILE may be "-" for standard input. Each user keeps the same password.`,
		example:   "authd import htpasswd -groups=.htgroup .htpasswd > users.hcl",
		setup: func(flags *flag.FlagSet) action {
			groupFile := flags.String("groups", "", "The `PATH` of an Apache group file, whose groups become roles")
			return func(in *invocation) error {
				return importUsers(in, func(passwords userlist.File) (hcl []byte, err error) {
					var groups userlist.File
					if *groupFile != "" {
						groups.Name, groups.Text, err = in.readImport(*groupFile)
						if err != nil {
							return nil, err
						}
					}
					return userlist.FromHtpasswd(passwords, groups)
				})
			}
		},
	}
}

func importUserlistCommand() command {
	return command{
		name:      "import haproxy-userlist",
		arguments: "FILE",
		synopsis:  "Print the users of an HAProxy userlist as HCL",
		details: `FILE is an HAProxy config, or "-" for standard input. Each user keeps the same
password, and groups become roles. An insecure-password is printed in plain text.`,
		example: "authd import haproxy-userlist /etc/haproxy/haproxy.cfg > users.hcl",
		setup: func(flags *flag.FlagSet) action {
			name := flags.String("userlist", "", "The `NAME` of the list, if the file has several")
			return func(in *invocation) error {
				return importUsers(in, func(file userlist.File) ([]byte, error) { return userlist.FromHAProxy(file, *name) })
			}
		},
	}
}

func importUsers(in *invocation, convert func(userlist.File) ([]byte, error)) error {
	name, text, err := in.readImport(in.args[0])
	if err != nil {
		return err
	}
	hcl, err := convert(userlist.File{Name: name, Text: text})
	if err != nil {
		return err
	}
	_, err = in.stdout.Write(hcl)
	return err
}
