package command

import (
	"flag"

	"github.com/authd-proxy/authd/internal/textfile"
	"github.com/authd-proxy/authd/internal/vmauth"
)

func importCommand() command {
	return command{
		name:      "import vmauth",
		arguments: "FILE",
		synopsis:  "Print a vmauth config as HCL policy",
		details: `FILE is vmauth's -auth.config, or "-" for standard input. Pass any of the flags
below that vmauth ran with. What cannot be carried over is an error that names
its line. The output holds the file's passwords and tokens in the clear.`,
		example: "authd import vmauth -retryStatusCodes=502,503 auth.yml > policy.hcl",
		setup: func(flags *flag.FlagSet) action {
			var theirs vmauth.Flags
			theirs.Declare(flags)
			return func(in *invocation) error { return importVmauth(in, &theirs) }
		},
	}
}

func importVmauth(in *invocation, flags *vmauth.Flags) error {
	name, read := in.args[0], textfile.Read
	if name == "-" {
		name, read = "standard input", func(string) ([]byte, error) { return textfile.ReadAll(in.stdin) }
	}
	text, err := read(name)
	if err != nil {
		return err
	}
	result, err := vmauth.Import(name, text, flags)
	if err != nil {
		return err
	}
	for _, note := range result.Notes {
		in.notef("Warning: %s", note)
	}
	_, err = in.stdout.Write(result.HCL)
	return err
}
