//go:build external

package audit

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

const rsyslogConfig = `
module(load="imtcp")
module(load="imuxsock" SysSock.Use="off")
input(type="imtcp" address="127.0.0.1" port="0" listenPortFileName="%[1]s/port")
input(type="imuxsock" socket="%[1]s/s" UseSpecialParser="off" ParseHostname="on")
template(name="parsed" type="string" string="%%protocol-version%% %%syslogfacility-text%%.%%syslogseverity-text%% %%app-name%% %%msgid%% %%msg%%\n")
*.* action(type="omfile" file="%[1]s/out" template="parsed")
`

func TestRealRsyslogParsesEveryField(t *testing.T) {
	dir, err := os.MkdirTemp("", "rsyslog")
	testutil.Must(t, err)
	defer func() { _ = os.RemoveAll(dir) }()
	testutil.Must(t, os.WriteFile(dir+"/conf", fmt.Appendf(nil, rsyslogConfig, dir), 0o600))
	daemon := exec.Command("rsyslogd", "-n", "-f", dir+"/conf", "-i", dir+"/pid")
	daemon.Stderr = os.Stderr
	testutil.Must(t, daemon.Start())
	defer func() {
		_ = daemon.Process.Kill()
		_ = daemon.Wait()
	}()
	var port []byte
	testutil.Eventually(t, "rsyslog listens", func() bool { port, _ = os.ReadFile(dir + "/port"); return len(port) > 0 })

	l := openLog(t, t.TempDir(), "audit \"syslog\" \"tcp\" { address = \"127.0.0.1:%s\" }\naudit \"syslog\" \"local\" {\naddress = %q\n}",
		strings.TrimSpace(string(port)), dir+"/s")
	l.emit(48)
	l.Observe(failedLogin("/long?" + strings.Repeat("&", 1400)))
	l.Observe(failedLogin("/%C3%A9%0A%1B"))
	var entries string
	testutil.Eventually(t, "rsyslog writes them all", func() bool {
		out, _ := os.ReadFile(dir + "/out")
		entries = ""
		for line := range strings.Lines(string(wholeLines(out))) {
			if strings.HasPrefix(line, `1 auth.info authd audit {"time":`) {
				entries += line
			}
		}
		return strings.Count(entries, "\n") == 100
	})
	l.wantIntact(100, entries)
}
