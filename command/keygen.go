package command

import (
	"crypto/rand"
	"encoding/base64"
)

func keygenCommand() command {
	return command{
		name:     "operator keygen",
		synopsis: "Print a new random secret",
		details:  "The secret has 256 random bits. Use it as the cluster key (cluster.key) or as the\nroot token (admin.root_token).",
		example:  "export AUTHD_CLUSTER_KEY=$(authd operator keygen)",
		setup: plain(func(in *invocation) error {
			var secret [32]byte
			_, _ = rand.Read(secret[:]) // never fails
			in.printf("%s", base64.StdEncoding.EncodeToString(secret[:]))
			return nil
		}),
	}
}
