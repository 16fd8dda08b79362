package command

import (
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
		synopsis:  "Save the policy and what has been spent",
		details:   "The file holds secrets, so only its owner may read it. An older one is replaced\nonly once the new one is whole. - is standard output.",
		example:   "authd operator raft snapshot save backup.snap",
		remote:    true,
		setup:     plain(saveSnapshot),
	}, {
		name:      "operator raft snapshot restore",
		arguments: "FILE",
		synopsis:  "Replace the policy and what has been spent with a snapshot's",
		details:   "The snapshot may be another cluster's; the members stay as they are. A damaged\none is refused before anything is replaced. - is standard input.",
		example:   "authd operator raft snapshot restore backup.snap",
		remote:    true,
		setup: func(flags *flag.FlagSet) action {
			flags.Bool("force", false, "Has no effect, and is taken because Vault's command has it")
			return restoreSnapshot
		},
	}}
}

func saveSnapshot(in *invocation) error {
	download := func(w io.Writer) error {
		return in.client.Stream(in.ctx, client.Request{Method: http.MethodGet, Path: raftPath + "snapshot", Slow: true}, func(body io.Reader) error {
			if _, err := io.Copy(w, body); err != nil {
				return serverError{fmt.Errorf("the snapshot was not saved: %w", err)}
			}
			return nil
		})
	}
	path := in.args[0]
	if path == "-" {
		return download(in.stdout)
	}
	if err := replaceFile(path, download); err != nil {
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
