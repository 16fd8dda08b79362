package command

import (
	"cmp"
	"crypto/rand"
	"flag"
	"fmt"
	"net"
	"net/http"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/demo"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/settings"
)

// devMode is one node in memory, in front of the demo backend.
type devMode struct {
	enabled                                bool
	listenAddress, adminAddress, rootToken string

	backend    *http.Server
	backendURL string
	demoPolicy bool
}

const devPolicy = `
user "alice" {
  password = "alice-password"
  tokens   = ["alice-token"]
}

route "demo" {
  url = %q
}

quota "rate-limit" "demo" {
  rate     = 5
  interval = "1m"
}

quota_config {
  enable_rate_limit_response_headers = true
}
`

const devBanner = `
authd is running in dev mode, and keeps nothing when it stops. In another terminal:

  export AUTHD_ADDR=%s
  export AUTHD_TOKEN=%s
  authd status`

const devExamples = `
  # alice may send five requests a minute, so the sixth gets 429
  for i in 1 2 3 4 5 6; do curl -s -H 'Authorization: Bearer alice-token' http://%s/hello; done
  authd quota usage demo
  authd quota write demo rate=100 interval=1m
`

func declareDevFlags(flags *flag.FlagSet) *devMode {
	d := new(devMode)
	flags.BoolVar(&d.enabled, "dev", false, "Run one node in memory, with a demo backend. Config files are optional")
	flags.StringVar(&d.listenAddress, "dev-listen-address", "127.0.0.1:8080", "With -dev, the `ADDRESS` for proxy traffic. Default: 127.0.0.1:8080")
	flags.StringVar(&d.adminAddress, "dev-admin-address", settings.DefaultAdminAddress, "With -dev, the `ADDRESS` of the admin API. Default: "+settings.DefaultAdminAddress)
	flags.StringVar(&d.rootToken, "dev-root-token-id", "", "With -dev, the root `TOKEN`. Default: $AUTHD_ROOT_TOKEN, or a random one")
	return d
}

func (d *devMode) startBackend(getenv func(string) string) error {
	d.rootToken = cmp.Or(d.rootToken, getenv("AUTHD_ROOT_TOKEN"), rand.Text())
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return fmt.Errorf("the demo backend: %w", err)
	}
	d.backend, d.backendURL = demo.NewServer(), "http://"+listener.Addr().String()
	go func() { _ = d.backend.Serve(listener) }() // until stopBackend
	return nil
}

func (d *devMode) stopBackend() { _ = d.backend.Close() }

// load returns the config files, or the demo policy if there are none, and fills in
// the node settings that dev mode needs.
func (d *devMode) load(patterns []string) (files *config.Files, err error) {
	if len(patterns) > 0 {
		files, err = config.Load(patterns)
	} else {
		files, err = config.Parse("dev.hcl", fmt.Appendf(nil, devPolicy, d.backendURL))
	}
	if err != nil {
		return nil, err
	}
	s := &files.Settings
	s.ID = cmp.Or(s.ID, "dev")
	s.DataDir = ""
	s.Cluster = nil
	s.Replication = nil
	s.Admin = cmp.Or(s.Admin, &settings.Admin{Address: d.adminAddress, RootToken: schema.Secret(d.rootToken)})
	if len(s.Listeners) == 0 {
		s.Listeners = []settings.Listener{{Name: "dev", Address: d.listenAddress}}
	}
	d.demoPolicy = len(patterns) == 0
	return files, s.Validate()
}

func (d *devMode) printBanner(in *invocation, n *node) {
	token := d.rootToken
	if string(n.startSettings.Admin.RootToken) != token {
		token = "...  # admin.root_token in the config"
	}
	in.printf(devBanner, n.admin.url(""), token)
	if d.demoPolicy {
		in.printf(devExamples, n.proxy.Addresses()["dev"])
	} else {
		in.printf("\nThe demo backend is at %s.\n", d.backendURL)
	}
}
