package api

import (
	"crypto/cipher"
	"encoding/base64"
	"encoding/json"

	"github.com/authd-proxy/authd/quota"
)

// usageCursor is where a walk over a quota's keys has got to. No node remembers it, so any node takes it.
// It is sent encrypted, since its key may be the hash of a credential.
type usageCursor struct {
	Quota  uint64 `json:"q"`
	Period string `json:"p"`
	// Closed says that the period had ended when the cursor was made.
	Closed bool   `json:"c"`
	After  []byte `json:"k"`
}

const startAgain = `start the walk again with an empty "after"`

func (c *call) cursorCipher() cipher.AEAD {
	sealer, _ := cipher.NewGCMWithRandomNonce(c.cipherFor("usage cursors")) // fails only for a cipher other than AES
	return sealer
}

func (c *call) sealCursor(cursor usageCursor) string {
	plain, _ := json.Marshal(cursor) // it holds nothing that cannot be marshalled
	return base64.RawURLEncoding.EncodeToString(c.cursorCipher().Seal(nil, nil, plain, nil))
}

// openCursor returns nil for empty text, which starts a walk.
func (c *call) openCursor(d *quota.Definition, text string) (*usageCursor, error) {
	if text == "" {
		return nil, nil
	}
	var cursor usageCursor
	plain, err := base64.RawURLEncoding.DecodeString(text)
	if err == nil {
		plain, err = c.cursorCipher().Open(nil, nil, plain, nil)
	}
	switch {
	case err != nil || json.Unmarshal(plain, &cursor) != nil || len(cursor.After) != len(quota.Key{}):
		return nil, invalidf(`after: this is not a cursor that this cluster gave as "next"; %s`, startAgain)
	case cursor.Quota != d.ID:
		return nil, invalidf("after: the cursor is stale: it is of another quota, or this one has since been deleted or given another group_by; %s", startAgain)
	}
	return &cursor, nil
}

// checkPeriod refuses to continue a walk in another period than it began in.
func (cursor *usageCursor) checkPeriod(period string) error {
	if cursor.Period == period {
		return nil
	}
	if cursor.Period == "" || period == "" {
		return invalidf("after: the cursor is stale: the quota's period has been changed; %s", startAgain)
	}
	return invalidf("after: the cursor is stale: it is of the period %s, and this call is for %s; give period=%[1]s to go on, or %[3]s", cursor.Period, period, startAgain)
}
