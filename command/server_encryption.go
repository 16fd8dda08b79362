package command

import (
	"path/filepath"

	"github.com/authd-proxy/authd/command/internal/filesync"
	"github.com/authd-proxy/authd/internal/encryption"
	"github.com/authd-proxy/authd/internal/observe/audit"
)

// newKeyring returns the node's encryption keys, which may be none. A new file in the data
// directory that holds a secret must be listed here, so that a change of key rewrites it.
func (n *node) newKeyring() (*encryption.Keyring, error) {
	var current string
	var previous, files []string
	if s := n.startSettings.Encryption; s != nil {
		if s.Key != nil {
			current = string(*s.Key)
		}
		for _, key := range s.PreviousKeys {
			previous = append(previous, string(key))
		}
	}
	if !n.inMemory {
		dir := string(n.startSettings.DataDir)
		files = []string{filesync.StatePath(dir), audit.KeysPath(filepath.Join(dir, auditDir))}
	}
	return encryption.NewKeyring(current, previous, files)
}
