package policy

import (
	"time"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/schema"
)

// KeyDetailsLevel is the feature level from which a key records its last four characters and its last use.
const KeyDetailsLevel feature.Level = 2

// KeyUse says that an issued key was used in the hour that starts at Hour.
type KeyUse struct {
	LeaseID string    `json:"lease_id"`
	Hour    time.Time `json:"hour"`
}

// recordKeyUses advances LastUsed. A key keeps its Version, so that traffic does not make
// a write with If-Match fail. A key that has been revoked meanwhile is skipped.
func (t *transaction) recordKeyUses(uses []KeyUse) {
	for _, use := range uses {
		ref := Ref{KindKey, use.LeaseID}
		old := t.before.Record(ref)
		if old == nil || t.written[ref] || !old.Object.(*Key).LastUsed.Before(use.Hour) {
			continue
		}
		t.written[ref] = true
		used := *old.Object.(*Key)
		used.LastUsed = schema.Time{Time: use.Hour.UTC()}
		record := &Record{Object: &used, Version: old.Version, Born: old.Born}
		record.encoded = record.encoding()
		t.store(ref, old, record)
	}
}

// complete implements completer. A renewal may have read the key before its last use was recorded.
func (k *Key) complete(stored Object) error {
	if old, exists := stored.(*Key); exists {
		k.LastUsed = old.LastUsed
	}
	return nil
}
