package command

import (
	"cmp"
	"flag"
	"fmt"

	"github.com/authd-proxy/authd/command/internal/client"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/settings"
)

const defaultAddress = "http://" + settings.DefaultAdminAddress

// sharedFlags are those of every command that calls the admin API.
type sharedFlags struct {
	server        client.Config
	format, field string
	printsCSV     bool
}

func (s *sharedFlags) declare(flags *flag.FlagSet) {
	flags.StringVar(&s.server.Address, "address", "", "The admin `URL` of any node. Default: $AUTHD_ADDR, or "+defaultAddress)
	flags.StringVar(&s.server.Token, "token", "", "The root token or an admin `TOKEN`. Default: $AUTHD_TOKEN")
	flags.StringVar(&s.server.Namespace, "namespace", "", "Work inside the namespace `NAME`. Default: $AUTHD_NAMESPACE")
	flags.StringVar(&s.server.CAFile, "ca-cert", "", "Trust the certificates in this PEM `FILE`. Default: $AUTHD_CACERT")
	flags.StringVar(&s.server.ServerName, "tls-server-name", "", "Expect this `NAME` in the certificate. Default: $AUTHD_TLS_SERVER_NAME")
	flags.StringVar(&s.server.Message, "message", "", "Say why a write is made, in this `TEXT` for the history and the audit log")
	flags.BoolVar(&s.server.Stale, "stale", false, "Read the node's local copy of the policy, which works without a leader")
	usual := "table"
	if s.printsCSV {
		usual = "csv"
	}
	flags.StringVar(&s.format, "format", "", "Print as `"+usual+"|json`. Default: $AUTHD_FORMAT, or "+usual)
	flags.StringVar(&s.field, "field", "", "Print only the value of the field `NAME`")
}

// earlyFlags returns the flags that take a value and may come before the command's
// name. findCommand needs them to tell a flag's value from a word of the command.
func earlyFlags() *flag.FlagSet {
	flags := flag.NewFlagSet("", flag.ContinueOnError)
	new(sharedFlags).declare(flags)
	flags.String("type", "", "")
	flags.String("kind", "", "")
	flags.String("name", "", "")
	flags.String("config", "", "")
	return flags
}

// connect returns a client. A setting that no flag gave comes from the environment.
func (s *sharedFlags) connect(getenv func(string) string) (_ *client.Client, err error) {
	formats := []string{"table", "json"}
	if s.printsCSV {
		formats = append(formats, "csv")
	}
	s.format, err = schema.Choose(cmp.Or(s.format, getenv("AUTHD_FORMAT")), formats)
	if err != nil {
		return nil, fmt.Errorf("-format: %w", err)
	}
	s.server.Address = cmp.Or(s.server.Address, getenv("AUTHD_ADDR"), defaultAddress)
	s.server.Token = cmp.Or(s.server.Token, getenv("AUTHD_TOKEN"))
	s.server.Namespace = cmp.Or(s.server.Namespace, getenv("AUTHD_NAMESPACE"))
	s.server.CAFile = cmp.Or(s.server.CAFile, getenv("AUTHD_CACERT"))
	s.server.ServerName = cmp.Or(s.server.ServerName, getenv("AUTHD_TLS_SERVER_NAME"))
	return client.New(s.server)
}
