package command

import (
	"bytes"
	"flag"
	"fmt"

	"golang.org/x/text/unicode/norm"

	"github.com/authd-proxy/authd/command/internal/importer/vmauth"
	"github.com/authd-proxy/authd/internal/textfile"
)

func importCommand() command {
	return command{
		name:      "import vmauth",
		arguments: "FILE",
		synopsis:  "Print a vmauth config as HCL policy",
		details: `FILE is vmauth's -auth.config, or "-" for standard input. Pass any of the flags
below that vmauth ran with. A setting that cannot be converted is an error that
names its line. The output contains the file's passwords and tokens in plain text.`,
		example: "authd import vmauth -retryStatusCodes=502,503 auth.yml > policy.hcl",
		setup: func(flags *flag.FlagSet) action {
			var vmauthFlags vmauth.Flags
			vmauthFlags.Declare(flags)
			return func(in *invocation) error { return importVmauth(in, &vmauthFlags) }
		},
	}
}

// readText reads a file, or standard input for "-". It also returns a name for errors.
func (in *invocation) readText(path string) (name string, text []byte, err error) {
	if path == "-" {
		text, err = textfile.ReadAll(in.stdin)
		return "standard input", text, err
	}
	text, err = textfile.Read(path)
	return path, text, err
}

// readImport is readText for a file that becomes HCL. It refuses an empty one, and warns of text that HCL cannot
// hold byte for byte.
func (in *invocation) readImport(path string) (name string, text []byte, err error) {
	name, text, err = in.readText(path)
	if err != nil {
		return "", nil, err
	}
	if len(bytes.TrimSpace(text)) == 0 {
		return "", nil, fmt.Errorf("%s is empty", name)
	}
	for number, line := range textfile.Lines(string(text)) {
		if !norm.NFC.IsNormalString(line) {
			const format = "%s: line %d is the first with decomposed accents, which the output composes (Unicode NFC). " +
				"If a client sends a name or a password decomposed, give that value with env() or file()"
			in.warn(fmt.Sprintf(format, name, number))
			break
		}
	}
	return name, text, nil
}

func importVmauth(in *invocation, flags *vmauth.Flags) error {
	name, text, err := in.readImport(in.args[0])
	if err != nil {
		return err
	}
	result, err := vmauth.Import(name, text, flags)
	if err != nil {
		return err
	}
	for _, note := range result.Notes {
		in.eprintf("Warning: %s", note)
	}
	_, err = in.stdout.Write(result.HCL)
	return err
}
