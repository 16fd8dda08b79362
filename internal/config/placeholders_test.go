package config_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/testutil"
)

func TestAPlaceholderFitsEverySortOfField(t *testing.T) {
	t.Setenv("WITHHELD", "")
	const text = `
data_dir = env("UNSET")
admin { root_token = env("UNSET") }
cluster {
  address = env("UNSET")
  key     = env("UNSET")
}
user "a" {
  password = env("WITHHELD")
  tokens   = [env("UNSET"), file("missing")]
  token "t" {
    sha256     = env("UNSET")
    expires_at = env("UNSET")
  }
  ip_filter { allow = file("missing") }
}
user "b" {
  password_hash = env("UNSET")
  tokens        = [env("UNSET")]
}
backend "b" {
  urls    = [env("UNSET"), "https://me:${env("UNSET")}@a.test"]
  balance = env("UNSET")
  tls {
    ca   = file("missing")
    cert = file("missing")
    key  = file("missing")
  }
}
auth "jwt" "rsa" {
  algorithms = ["RS256"]
  public_key = file("missing")
}
auth "jwt" "curve" {
  algorithms = ["ES384"]
  public_key = file("missing")
}
auth "jwt" "shared" {
  algorithms = ["HS256"]
  secret     = env("UNSET")
}
list "l" {
  match   = "ip"
  entries = file("missing")
}
quota "rate-limit" "q" {
  rate     = env("UNSET")
  interval = env("HAS_DEFAULT", "1m")
}`
	files, err := config.ParseWithPlaceholders("test.hcl", []byte(text))
	testutil.Must(t, err)
	testutil.Must(t, files.Check())
	testutil.Equal(t, "the missing inputs", fmt.Sprint(files.MissingInputs), `[env("UNSET") env("WITHHELD") file("missing")]`)
	if _, err := config.Parse("test.hcl", []byte(text)); err == nil {
		t.Error("the inputs are not missing")
	}
	_, err = config.ParseWithPlaceholders("test.hcl", []byte(strings.Replace(text, `"1m"`, `"soon"`, 1)))
	if err == nil || !strings.Contains(err.Error(), "soon") {
		t.Errorf("a mistake beside a placeholder gave %v", err)
	}
}

func TestFoldersBelowThoseNamed(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, path := range []string{"p/a.hcl", "p/t/b.hcl", "p/t/deep/c.json", "p/.git/d.hcl", "p/docs/notes.md"} {
		testutil.Must(t, os.MkdirAll(filepath.Dir(path), 0o700))
		testutil.Must(t, os.WriteFile(path, nil, 0o600))
	}
	testutil.Must(t, os.Symlink("..", "p/t/loop"))
	for _, patterns := range [][]string{{"p"}, {"p", "p/t"}} {
		files, err := config.FilesBelow(patterns)
		testutil.Must(t, err)
		testutil.Equal(t, "the files", fmt.Sprint(files), "[p/a.hcl p/t/b.hcl p/t/deep/c.json]")
	}
	if _, err := config.FilesBelow([]string{"p/a.hcl", "p/docs"}); err == nil {
		t.Error("a folder with no config file was accepted")
	}
	for patterns, want := range map[string]string{"p": "[p/t p/t/deep]", "p/*": "[p/t p/t/deep]", "p p/t": "[p/t/deep]", "p/a.hcl": "[]"} {
		testutil.Equal(t, "the unread folders of "+patterns, fmt.Sprint(config.UnreadFolders(strings.Fields(patterns))), want)
	}
}
