package command

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/authd-proxy/authd/command/internal/api"
	"github.com/authd-proxy/authd/command/internal/client"
	"github.com/authd-proxy/authd/internal/observe/audit"
	"github.com/authd-proxy/authd/internal/textfile"
)

func auditCommands() []command {
	return []command{
		{
			name:      "audit verify",
			arguments: "FILE...",
			synopsis:  "Find changed, missing or reordered lines in an audit log",
			details: `List rotated files oldest first; - is standard input. A file may be compressed
with gzip, bzip2 or zstd. The audit keys are fetched from a node, or read from
-key-file. The exit code is 1 if a line fails the check.`,
			example: "authd audit verify audit.log.1 audit.log",
			remote:  true,
			setup: func(flags *flag.FlagSet) action {
				keyFile := flags.String("key-file", "", "Read the audit keys from this `FILE`, saved from \"authd audit keys\"")
				partial := flags.Bool("partial", false, "Accept an excerpt that does not start at the beginning of the log")
				unordered := flags.Bool("unordered", false, "Accept lines in any order, as in an export from a collector")
				return func(in *invocation) error { return verifyAudit(in, *keyFile, *partial, *unordered) }
			},
		},
		{
			name:     "audit keys",
			synopsis: "Print the keys that verify the audit log",
			details:  "Anyone who has the audit keys can also forge entries. Store them apart from the log.",
			example:  "authd audit keys > audit.keys",
			remote:   true,
			setup: plain(func(in *invocation) error {
				keys, err := auditKeys(in, "")
				if err == nil {
					in.printf("%s", strings.Join(keys, "\n"))
				}
				return err
			}),
		},
		{
			name:     "audit list",
			synopsis: "Show a node's audit devices",
			details:  "Backlog is the number of bytes that are waiting to be delivered to the device.",
			example:  "authd audit list",
			remote:   true,
			setup:    plain(listAuditDevices),
		},
		{
			name:      "audit resend",
			arguments: "NAME",
			synopsis:  "Send the entries that an audit device has set aside again",
			details: `Each node has its own entries, so choose the node with -address. Entries that the
sink refuses again stay set aside, and the exit code is then 2.`,
			example: "authd audit resend siem",
			remote:  true,
			setup:   plain(resendAudit),
		},
	}
}

func auditKeys(in *invocation, keyFile string) ([]string, error) {
	if keyFile != "" {
		return readAuditKeys(keyFile)
	}
	answer, err := in.client.Get(in.ctx, "sys/audit-keys", nil)
	if err != nil {
		return nil, err
	}
	found, err := client.Decode[api.AuditKeys](answer)
	return found.Keys, err
}

// readAuditKeys refuses a file with no key, against which every line would look changed.
func readAuditKeys(path string) (keys []string, _ error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	for _, line := range textfile.Lines(string(text)) {
		line, _, _ = strings.Cut(line, "#")
		keys = append(keys, strings.Fields(line)...)
	}
	if len(keys) == 0 {
		return nil, fmt.Errorf("%s is empty", path)
	}
	return keys, nil
}

func verifyAudit(in *invocation, keyFile string, partial, unordered bool) error {
	keys, err := auditKeys(in, keyFile)
	if err != nil {
		return fmt.Errorf("cannot get the audit keys from -key-file or from a node: %w", err)
	}
	verifier, err := audit.NewVerifier(keys)
	if err != nil {
		return err
	}
	verifier.Partial = partial
	verifier.Unordered = unordered
	for _, path := range in.args {
		if err := readAudit(in, verifier, path); err != nil {
			return err
		}
	}
	for _, fault := range verifier.Faults {
		in.eprintf("%s", fault)
	}
	switch {
	case verifier.FaultCount > 0:
		return fmt.Errorf("the log is not intact; lines at fault: %d", verifier.FaultCount)
	case verifier.Entries == 0:
		return errors.New("there is no entry to verify")
	}
	in.printf("Verified %d entries, up to %s.", verifier.Entries, strings.Join(verifier.LastIDs(), ", "))
	if verifier.Repeats > 0 {
		in.printf("Lines that repeat an earlier one: %d.", verifier.Repeats)
	}
	if verifier.Dropped > 0 {
		in.printf("Entries that were dropped, and marked as gaps: %d.", verifier.Dropped)
	}
	return nil
}

func readAudit(in *invocation, verifier *audit.Verifier, path string) error {
	if path == "-" {
		return verifier.Read("standard input", in.stdin)
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	return verifier.Read(path, file)
}

func resendAudit(in *invocation) error {
	answer, err := in.client.Do(in.ctx, client.Request{Method: http.MethodPut, Path: "sys/audit-resend/" + in.args[0]})
	if err != nil {
		return err
	}
	resent, err := client.Decode[api.AuditResent](answer)
	if err != nil {
		return err
	}
	err = in.show(answer, func() error {
		in.printf("Delivered %d of %d set-aside entries.", resent.Delivered, resent.Delivered+resent.Remaining)
		return nil
	})
	if err == nil && resent.Remaining > 0 {
		return serverError{fmt.Errorf("some entries are still set aside: %s", resent.Error)}
	}
	return err
}

func listAuditDevices(in *invocation) error {
	answer, err := in.client.Get(in.ctx, "sys/audit", nil)
	if err != nil {
		return err
	}
	devices, err := client.Decode[map[string]api.AuditDevice](answer)
	if err != nil {
		return err
	}
	return in.show(answer, func() error {
		var rows [][]string
		for _, path := range slices.Sorted(maps.Keys(devices)) {
			d := devices[path]
			rows = append(rows, []string{
				strings.TrimSuffix(path, "/"), d.Type, strconv.FormatInt(d.Backlog, 10),
				strconv.FormatUint(d.Delivered, 10), strconv.FormatUint(d.Dropped, 10), strconv.FormatUint(d.Rejected, 10),
				strconv.FormatUint(d.SetAside, 10), d.Error,
			})
		}
		return in.printTable([]string{"Name", "Type", "Backlog", "Delivered", "Dropped", "Rejected", "Set aside", "Error"}, rows)
	})
}
