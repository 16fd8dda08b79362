package command

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"

	"github.com/authd-proxy/authd/command/internal/client"
	"github.com/authd-proxy/authd/internal/atomicfile"
)

func snapshotCommands() []command {
	return []command{{
		name:      "operator raft snapshot save",
		arguments: "FILE",
		synopsis:  "Back up the policy and the quota counters to a file",
		details:   "The snapshot contains secrets, so FILE is readable only by its owner. An existing\nFILE is replaced only after the download completes. - is standard output.",
		example:   "authd operator raft snapshot save backup.snap",
		remote:    true,
		setup:     plain(saveSnapshot),
	}, {
		name:      "operator raft snapshot restore",
		arguments: "FILE",
		synopsis:  "Restore the policy and the quota counters from a snapshot",
		details:   "The snapshot may come from another cluster. Membership does not change. A damaged\nsnapshot is rejected before anything is replaced. - is standard input.",
		example:   "authd operator raft snapshot restore backup.snap",
		remote:    true,
		setup: func(flags *flag.FlagSet) action {
			flags.Bool("force", false, "Has no effect. Accepted for compatibility with Vault")
			return restoreSnapshot
		},
	}}
}

func saveSnapshot(in *invocation) error {
	download := func(w io.Writer) error {
		return in.client.Stream(in.ctx, client.Request{Method: http.MethodGet, Path: raftPath + "snapshot", Slow: true}, func(body io.Reader) error {
			_, err := io.Copy(w, body)
			if err == nil {
				return nil
			}
			if !errors.Is(err, errOutput) {
				err = serverError{err}
			}
			return fmt.Errorf("the snapshot was not saved: %w", err)
		})
	}
	path := in.args[0]
	if path == "-" {
		return download(in.stdout)
	}
	if err := replaceFile(path, func(file io.Writer) error { return download(&checkedOutput{target: file}) }); err != nil {
		return err
	}
	return in.succeed("Saved a snapshot to: %s", path)
}

// replaceFile leaves path as it was unless fill succeeds.
func replaceFile(path string, fill func(io.Writer) error) error {
	if old, err := os.Stat(path); err == nil && !old.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file; - is standard output", path)
	}
	return atomicfile.Replace(path, 0o600, fill)
}

func restoreSnapshot(in *invocation) error {
	path := in.args[0]
	source := in.stdin
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		defer func() { _ = file.Close() }()
		source = file
	}
	if _, err := in.client.Do(in.ctx, client.Request{Method: http.MethodPost, Path: raftPath + "snapshot", Upload: source, Slow: true}); err != nil {
		return err
	}
	return in.succeed("Restored the snapshot")
}
