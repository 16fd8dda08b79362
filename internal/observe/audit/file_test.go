package audit

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/encryption"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/testutil"
)

const fileDevice = `audit "file" "local" { path = %q }`

func TestVerifyFindsEveryTampering(t *testing.T) {
	t.Parallel()
	path := t.TempDir() + "/audit.log"
	l := openLog(t, t.TempDir(), fileDevice, path)
	l.emit(5)
	l.awaitShipped()
	lines := slices.Collect(strings.Lines(read(t, path)))
	pick := func(order string) (text string) {
		for _, digit := range order {
			text += lines[digit-'1']
		}
		return text
	}
	l.wantIntact(5, pick("12345"))
	for text, want := range map[string]string{
		pick("1245"):  "log: line 3: entry 3 is missing before this line",
		pick("345"):   "log: line 1: entries 1 to 2 are missing before this line",
		pick("13245"): "log: line 3: entry 2 is out of order: it stands after entry 3",
		strings.Replace(pick("12345"), `"path":"3"`, `"path":"x"`, 1): "log: line 3: this line was changed, or is not an entry of this cluster",
		pick("12") + "{}\n" + pick("345"):                             "log: line 3: this line was changed, or is not an entry of this cluster",
		// An entry that was sent ahead is repeated in its place, and so is one that a connection cut short.
		pick("132345"): "",
		pick("1523"):   "log: line 2: entry 4 is missing before this line; log: line 3: entry 2 is out of order: it stands after entry 5",
		pick("12") + lines[2][:60] + "\n" + pick("2345"): "",
		pick("12") + lines[2][:60] + pick("345"):         "",
		pick("12") + lines[3][:60] + "\n" + pick("45"):   "log: line 4: entry 3 is missing before this line",
		pick("1232345"): "",
		strings.ReplaceAll(pick("12345"), "\n", "\r\n"): "",
	} {
		if got := strings.Join(l.verify(text).Faults, "; "); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	for order, faults := range map[string]int{"543": 0, "352": 1} {
		excerpt := l.verifyWith(func(v *Verifier) {
			v.Partial = true
			v.Unordered = true
		}, pick(order))
		testutil.Equal(t, "faults in the unordered excerpt "+order, excerpt.FaultCount, faults)
	}
	stranger, err := NewVerifier([]string{"00"})
	testutil.Must(t, err)
	testutil.Must(t, stranger.Read("log", strings.NewReader(pick("12345"))))
	if stranger.FaultCount != 5 {
		t.Errorf("another key finds %d faults", stranger.FaultCount)
	}
}

func TestRotatedFilesVerifyAloneAndTogether(t *testing.T) {
	t.Parallel()
	path := t.TempDir() + "/audit.log"
	const device = "audit \"file\" \"local\" {\npath = %q\nmax_size = \"4KiB\"\nmax_files = 2\n}"
	l := openLog(t, t.TempDir(), device, path)
	l.emit(60)
	l.awaitShipped()
	if files, _ := filepath.Glob(path + "*"); len(files) != 3 {
		t.Errorf("the files are %v", files)
	}
	older := read(t, path+".2")
	old := read(t, path+".1")
	current := read(t, path)
	if len(old) > 4096 || l.verify(old).FaultCount > 0 || l.verify(older, old, current).FaultCount > 0 || l.verify(older, current).FaultCount != 1 {
		t.Errorf("the files are not right:\n%s\n%s\n%s", older, old, current)
	}

	testutil.Must(t, os.Rename(path, path+".moved"))
	l.reload(device, path)
	l.emit(1)
	l.awaitShipped()
	if got := pathsIn(t, read(t, path)); got != "continuation 61" {
		t.Errorf("the reopened file holds %s", got)
	}
}

func TestACrashInMidWriteLeavesNoTrace(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	path := t.TempDir() + "/audit.log"
	l := openLog(t, dir, fileDevice, path)
	l.emit(3)
	l.Close()
	segments, _ := filepath.Glob(dir + "/local.device/*.spool")
	for _, torn := range append(segments, path) {
		testutil.Must(t, os.WriteFile(torn, []byte(read(t, torn)+`{"time":"20`), 0o600))
	}
	testutil.Must(t, os.WriteFile(dir+"/local.device/cursor", nil, 0o600))

	l = openLog(t, dir, fileDevice, path)
	l.emit(2)
	l.awaitShipped()
	l.wantIntact(5, read(t, path))
}

func TestTheSpoolShrinksAsItIsShipped(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	path := t.TempDir() + "/audit.log"
	l := openLog(t, dir, "audit \"file\" \"local\" {\npath = %q\nspool_size = \"16KiB\"\n}", path)
	for range 6 {
		l.emit(20)
		l.awaitShipped()
	}
	l.wantIntact(120, read(t, path))
	l.Close()
	if segments, _ := filepath.Glob(dir + "/local.device/*.spool"); len(segments) != 1 {
		t.Errorf("the spool holds %v", segments)
	}
}

func TestCredentialsAppearOnlyAsHMACs(t *testing.T) {
	t.Parallel()
	path := t.TempDir() + "/audit.log"
	l := openLog(t, t.TempDir(), fileDevice, path)
	r := failedLogin("/a%0A%22b?page=2&api_key=s3cret1&k=s3cret%32")
	r.Credential = "s3cret3"
	r.SecretArguments = []string{"k"}
	l.Observe(r)
	input, err := schema.ParseJSON([]byte(`{"roles":["gold"],"password":"s3cret4","tokens":[73195319],"request_headers":{"user":"s3cret5"},
		"entries":{"s3cret8":null},"expirations":{"s3cret8":"2100-01-01T00:00:00Z"},"objects":{"map":[{"entries":{"s3cret9":"gold"}}]}}`))
	testutil.Must(t, err)
	testutil.Must(t, l.End(&AdminCall{Request: httptest.NewRequest(http.MethodPut, "/?url=s3cret6", nil), Token: "s3cret7", Writes: true, Input: input}))
	l.awaitShipped()

	text := read(t, path)
	l.wantIntact(2, text)
	for _, secret := range []string{"s3cret1", "s3cret2", "s3cret3", "s3cret4", "73195319", "s3cret5", "s3cret6", "s3cret7", "s3cret8", "s3cret9"} {
		if strings.Contains(text, secret) || !strings.Contains(text, l.Hash(secret)) {
			t.Errorf("%s is shown, or its hash is not:\n%s", secret, text)
		}
	}
	if !strings.Contains(text, "page=2") || !strings.Contains(text, `"roles":["gold"]`) {
		t.Errorf("what is no secret is hidden:\n%s", text)
	}
}

// The spool holds three entries, of which one was shipped, and a count of dropped ones.
func TestASpoolOfFormat1IsShippedWhole(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	path := t.TempDir() + "/audit.log"
	testutil.Must(t, os.CopyFS(dir, os.DirFS("testdata/format1")))
	l := openLog(t, dir, fileDevice, path)
	l.sent = 3
	l.emit(1)
	l.awaitShipped()
	if got := pathsIn(t, read(t, path)); got != "continuation 2 3 gap 4" {
		t.Errorf("the file holds %s", got)
	}
	l.wantIntact(4, read(t, path))

	testutil.Must(t, os.WriteFile(dir+"/keys.json", []byte(`{"format":2}`), 0o600))
	if err := New("n1", nil).Open(dir, new(encryption.Keyring), nil); err == nil || !strings.Contains(err.Error(), "upgrade this node") {
		t.Errorf("a newer format gave %v", err)
	}
}

func TestDeviceSettingsThatAreRefused(t *testing.T) {
	for hcl, want := range map[string]string{
		`audit "fiel" "a" {}`:                                                    `did you mean "file"?`,
		`audit "file" "a" {}`:                                                    "path: this field is required",
		`audit "file" "a" { gzip = true }`:                                       `has no meaning for a device of type "file"`,
		`audit "http" "a" { url = "logs" }`:                                      "give a URL",
		`audit "syslog" "a" { max_entry_size = 100 }`:                            "between 2KiB and 1MiB",
		`audit "socket" "a" { address = "host" }`:                                "not a host and port",
		`audit "syslog" "a" { tag = "two words" }`:                               "no space",
		fmt.Sprintf(fileDevice+"\n"+fileDevice, "a", "b"):                        "is given twice",
		fmt.Sprintf(fileDevice, "a") + "\naudit \"file\" \"b\" { path = \"a\" }": "writes to this file too",
	} {
		if _, err := config.Parse("a.hcl", []byte(hcl)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v, want %q", hcl, err, want)
		}
	}
}

func FuzzVerifyAcceptsNoForgery(f *testing.F) {
	f.Add(`{"time":"x","id":"a-1","seq":1,"prev":"","mac":"` + strings.Repeat("0", 64) + `"}`)
	f.Add(`{"time":"x","next_id":"a-0","mac":"0"}`)
	f.Fuzz(func(t *testing.T, text string) {
		v, err := NewVerifier([]string{"0123"})
		testutil.Must(t, err)
		_ = v.Read("log", strings.NewReader(text))
		if v.Entries > 0 {
			t.Errorf("%q verifies", text)
		}
	})
}
