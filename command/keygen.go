package command

import (
	"crypto/rand"
	"encoding/base64"
)

func keygenCommand() command {
	return command{
		name:     "operator keygen",
		synopsis: "Print a new random secret",
		details:  "It holds 256 bits, and suits cluster.key and admin.root_token.",
		example:  "export AUTHD_CLUSTER_KEY=$(authd operator keygen)",
		setup: plain(func(in *invocation) error {
			var secret [32]byte
			_, _ = rand.Read(secret[:]) // never fails
			in.printf("%s", base64.StdEncoding.EncodeToString(secret[:]))
			return nil
		}),
	}
}
