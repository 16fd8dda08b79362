package command

import (
	"os"
	"path/filepath"
	"strconv"

	"github.com/authd-proxy/authd/command/internal/filesync"
	"github.com/authd-proxy/authd/internal/encryption"
	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/observe/audit"
)

// In an upgrade, the old process sets these environment variables for the new one, which cannot
// read the data directory yet. The first release sets neither: its data is in clear, at the first level.
const (
	keyIDVariable        = "AUTHD_HANDOVER_KEY_ID"
	featureLevelVariable = "AUTHD_HANDOVER_FEATURE_LEVEL"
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

// describeEncryption returns the environment that checkEncryptionUnchanged reads in the new process.
func (n *node) describeEncryption() []string {
	return []string{
		keyIDVariable + "=" + n.keys.Current().ID(),
		featureLevelVariable + "=" + strconv.Itoa(n.cluster.Status().FeatureLevel),
	}
}

// checkEncryptionUnchanged refuses an upgrade that would rewrite the data directory under another
// key. If that upgrade failed later, the old process could not open the directory again.
func (n *node) checkEncryptionUnchanged() error {
	oldKeyID := os.Getenv(keyIDVariable)
	level, _ := strconv.Atoi(os.Getenv(featureLevelVariable)) // zero if it is not set
	// The store has the last word on this, since only it knows whether there are other members.
	postponed := oldKeyID == "" && level <= int(feature.First) && n.startSettings.Cluster != nil
	if postponed || oldKeyID == n.keys.Current().ID() {
		return nil
	}
	return encryption.ErrNeedsRestart
}
