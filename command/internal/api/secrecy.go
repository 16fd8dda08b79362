package api

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/quota"
)

// This file keeps a token below root from learning a secret by what a call lets it test.

// isRoot is false for a scoped token, whatever its policy.
func (c *call) isRoot() bool { return c.caller.policy == policy.Root && !c.isScoped() }

func deniedf(format string, args ...any) error {
	return failf(http.StatusForbidden, "permission denied: "+format, args...)
}

// secrecy returns the Secrecy of the policy that the call has read. The call must have read it.
func (c *call) secrecy() *policy.Secrecy {
	if c.secrecyOf != c.cachedView.State {
		c.secrecyOf = c.cachedView.State
		c.cachedSecrecy = policy.NewSecrecy(c.secrecyOf)
	}
	return c.cachedSecrecy
}

// withVisibleEntries hides from a token below root the entries of a list or a map that holds secrets,
// and from a scoped token what visibleForm does.
func (c *call) withVisibleEntries(record *policy.Record) *policy.Record {
	if c.isScoped() {
		return &policy.Record{Object: c.visibleForm(record.Object), Version: record.Version, Born: record.Born}
	}
	if c.isRoot() || !c.secrecy().HoldsSecrets(policy.RefOf(record.Object)) {
		return record
	}
	return &policy.Record{Object: c.secrecy().MaskEntries(record.Object)}
}

// admitChanges puts the stored secrets in the place of their masks, and refuses what a token below root
// may not write, such as a quota that reads credentials.
func (c *call) admitChanges(state *policy.State, changes []policy.Change) error {
	for i, change := range changes {
		if c.isRoot() {
			continue
		}
		if err := c.admitDelegated(state, &changes[i]); err != nil {
			return err
		}
		if change.Object == nil {
			continue
		}
		// The check sees the condition before it is unmasked, or a guess at the stored secret would pass as unchanged.
		old := state.Record(change.Ref)
		if old != nil {
			old = &policy.Record{Object: c.secrecy().Mask(old.Object)}
		}
		if err := c.secrecy().CheckQuota(change.Object, old); err != nil {
			return deniedf("%v", err)
		}
	}
	if rejection := c.secrecy().UnmaskAll(changes); rejection != nil {
		return rejection
	}
	return nil
}

// checkQuestion refuses to tell a token below root whether a credential matches a secret in the policy. The proxy
// would tell it too, but there a guess is logged and limited.
func (c *call) checkQuestion(question traffic.Question) error {
	if c.isRoot() {
		return nil
	}
	_, query, _ := strings.Cut(question.Target, "?")
	names := map[string][]string{
		"query":   namesOfPairs(query, "&"),
		"cookies": namesOfPairs(strings.Join(question.Header["Cookie"], ";"), ";"),
	}
	for name := range question.Header {
		names["headers"] = append(names["headers"], name)
	}
	for part, list := range names {
		for _, name := range list {
			if c.secrecy().TestsGuess(part, name) {
				return deniedf("the policy compares %s[%.80q] with a secret, so only a root token may explain a request that has it", part, name)
			}
		}
	}
	return nil
}

// namesOfPairs returns each name as it is written and as it is decoded.
func namesOfPairs(text, separator string) (names []string) {
	for pair := range strings.SplitSeq(text, separator) {
		name, _, _ := strings.Cut(strings.TrimSpace(pair), "=")
		decoded, _ := url.QueryUnescape(name)
		names = append(names, strings.TrimSpace(name), decoded)
	}
	return names
}

// hashMark starts the bucket key of a secret header. The key's hash follows in hexadecimal.
const hashMark = "~"

// showKey returns a bucket key for the caller. The key of a credential is its plain hash, against which a weak
// password could be guessed offline. So a token below root gets the hash encrypted, which keysOf can undo.
func (c *call) showKey(d *quota.Definition, key quota.Key) string {
	if hash, isHash := parseHash(key.String()); isHash && d.SecretKeys && !c.isRoot() {
		c.keyCipher().Encrypt(hash, hash)
		return hashMark + hex.EncodeToString(hash)
	}
	return key.String()
}

// parseSecretKey is ParseKey for a quota that groups by a credential.
func (c *call) parseSecretKey(d *quota.Definition, text string) ([]quota.Key, error) {
	if hash, isHash := parseHash(text); isHash {
		c.keyCipher().Decrypt(hash, hash)
		keys := d.ParseKey(hashMark + hex.EncodeToString(hash))[1:]
		if c.isRoot() {
			keys = append(keys, d.ParseKey(text)...)
		}
		return keys, nil
	}
	if c.isRoot() {
		return d.ParseKey(text), nil
	}
	_, addressErr := netip.ParseAddr(text)
	_, networkErr := netip.ParsePrefix(text)
	if addressErr != nil && networkErr != nil && text != (quota.Key{}).String() {
		return nil, deniedf("this quota groups by a credential, so only a root token may name a key by its value; give the key as usage shows it")
	}
	// The first key is the hash of text itself.
	return d.ParseKey(text)[1:], nil
}

// hideExplainedKeys leaves out the hash of a credential that the caller supplied, which it could look for in usage.
func (c *call) hideExplainedKeys(found traffic.Explanation, answer *Explanation) {
	for i, e := range found.Quotas {
		if _, isHash := parseHash(e.Key.String()); isHash && e.Quota.SecretKeys && !c.isRoot() {
			answer.Quotas[i] = ExplainedQuota{Name: e.Quota.Name, Type: answer.Quotas[i].Type, Key: hashMark, Applies: e.Applies, Reason: e.Reason}
		}
	}
}

func parseHash(key string) ([]byte, bool) {
	digits, marked := strings.CutPrefix(key, hashMark)
	hash, err := hex.DecodeString(digits)
	return hash, marked && err == nil && len(hash) == aes.BlockSize
}

func (c *call) keyCipher() cipher.Block { return c.cipherFor("bucket keys") }

// cipherFor is the same on every node, since it follows from the cluster's salt.
func (c *call) cipherFor(purpose string) cipher.Block {
	key := sha256.Sum256(append([]byte(purpose+"\x00"), c.cachedView.State.Salt()...))
	block, _ := aes.NewCipher(key[:]) // fails only for a key of the wrong size
	return block
}

// patchBase returns what a patch of stored starts from. For a token below root that is what it can read, since
// admitChanges compares with that.
func (c *call) patchBase(stored policy.Object) policy.Object {
	if c.isRoot() {
		return stored
	}
	return c.secrecy().Mask(c.visibleForm(stored))
}
