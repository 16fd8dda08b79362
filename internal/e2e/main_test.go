package e2e

import (
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
)

const repository = "../.."

var (
	binary       = flag.String("authd", "", "test this authd binary, in place of one built from the source")
	firstRelease = flag.String("first-release", "", "the absolute path of a binary of release 0.1, for the tests that mix releases")
)

func TestMain(m *testing.M) {
	flag.Parse()
	if *binary != "" {
		os.Exit(m.Run())
	}
	dir, err := os.MkdirTemp("", "authd-e2e")
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	*binary = filepath.Join(dir, "authd")
	code := 1
	if output, err := buildCommand(*binary).CombinedOutput(); err != nil {
		fmt.Fprintf(os.Stderr, "authd does not build: %v\n%s", err, output)
	} else {
		code = m.Run()
	}
	_ = os.RemoveAll(dir)
	os.Exit(code)
}

// buildCommand builds authd with the race detector if these tests have it. The
// tag only lets a test set a node's clock: see setClock.
func buildCommand(path string) *exec.Cmd {
	args := []string{"build", "-buildvcs=false", "-tags=faults", "-o", path}
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race")
	}
	return exec.Command("go", append(args, repository)...)
}

// dependOnSource lists every directory of the source, which go test then records
// as inputs. These tests import none of it, so go test would otherwise reuse
// their cached result after an edit.
var dependOnSource = sync.OnceFunc(func() {
	_ = filepath.WalkDir(repository, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && slices.Contains([]string{".git", "bin", "dist", "node_modules", "website"}, entry.Name()) {
			return fs.SkipDir
		}
		return nil
	})
})

// authd returns a command that sees none of the AUTHD_ and OTEL_ variables of whoever runs the tests.
func authd(args ...string) *exec.Cmd { return programCommand(*binary, args...) }

// programCommand is like authd, for any binary.
func programCommand(program string, args ...string) *exec.Cmd {
	dependOnSource()
	cmd := exec.Command(program, args...)
	cmd.Env = []string{"GORACE=atexit_sleep_ms=0"}
	for _, variable := range os.Environ() {
		if !strings.HasPrefix(variable, "AUTHD_") && !strings.HasPrefix(variable, "OTEL_") && !strings.HasPrefix(variable, "GORACE=") {
			cmd.Env = append(cmd.Env, variable)
		}
	}
	return cmd
}
