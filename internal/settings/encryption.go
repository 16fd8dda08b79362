package settings

import (
	"errors"
	"unicode/utf8"

	"github.com/authd-proxy/authd/internal/schema"
)

// Encryption has the keys with which a node encrypts its data directory and its backups.
type Encryption struct {
	// Key is left out to turn encryption off. It is a pointer so that an empty
	// value, as from an empty variable, is an error and never has that effect.
	Key *schema.Secret `json:"key,omitzero"`
	// PreviousKeys only decrypt.
	PreviousKeys []schema.Secret `json:"previous_keys,omitzero"`
}

func (e *Encryption) validate() error {
	if e == nil {
		return nil
	}
	for i, key := range e.PreviousKeys {
		if err := validateEncryptionKey(key); err != nil {
			return schema.WithinItem("previous_keys", i, err)
		}
	}
	if e.Key != nil {
		return schema.Within("key", validateEncryptionKey(*e.Key))
	}
	if len(e.PreviousKeys) == 0 {
		return schema.Errorf("key", "give a key, or only previous_keys to turn encryption off")
	}
	return nil
}

func validateEncryptionKey(key schema.Secret) error {
	const minLength = 32
	if utf8.RuneCountInString(string(key)) < minLength {
		return errors.New("an encryption key needs 32 characters or more; `authd operator keygen` makes one")
	}
	return nil
}
