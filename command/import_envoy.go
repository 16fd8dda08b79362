package command

import "github.com/authd-proxy/authd/command/internal/importer/envoyratelimit"

func importEnvoyCommand() command {
	return command{
		name:      "import envoy-ratelimit",
		arguments: "FILE...",
		synopsis:  "Print the config of Envoy's rate-limit server as HCL quotas",
		details: `Each FILE is that server's YAML for a domain, or "-" for standard input. Every
setting that cannot be converted is an error that names its line.`,
		example: "authd import envoy-ratelimit config/*.yaml > quotas.hcl",
		setup:   plain(importEnvoy),
	}
}

func importEnvoy(in *invocation) error {
	var files []envoyratelimit.File
	for _, path := range in.args {
		name, text, err := in.readImport(path)
		if err != nil {
			return err
		}
		files = append(files, envoyratelimit.File{Name: name, Text: text})
	}
	hcl, notes, err := envoyratelimit.Import(files)
	if err != nil {
		return err
	}
	for _, note := range notes {
		in.warn(note)
	}
	_, err = in.stdout.Write(hcl)
	return err
}
