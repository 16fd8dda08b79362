package policy

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/schema"
)

// NamedToken is a user's token that can be replaced, removed and logged by its name.
type NamedToken struct {
	Name string `json:"name" authd:"label"`
	// Value is never stored: Validate moves its hash to SHA256.
	Value     Token       `json:"value,omitzero"`
	SHA256    TokenHash   `json:"sha256,omitzero"`
	ExpiresAt schema.Time `json:"expires_at,omitzero"`
}

const maxNamedTokens = 1000

// TokenHash is a Token that its author has hashed already.
type TokenHash Token

// Parse implements schema.Parser. No error quotes the text, which may be the token itself.
func (h *TokenHash) Parse(text string) error {
	const digits = 2 * sha256.Size
	text = strings.TrimSpace(text)
	if text == schema.Keep {
		*h = schema.Keep
		return nil
	}
	hash := Token(strings.ToLower(text))
	switch _, err := hex.DecodeString(text); {
	case len(text) != digits:
		return fmt.Errorf(`a SHA-256 hash is %d hexadecimal digits, and this text has %d characters; "authd user generate-token" prints a token and its hash`, digits, len(text))
	case err != nil:
		return fmt.Errorf("a SHA-256 hash is %d hexadecimal digits, and this text has other characters than 0-9 and a-f", digits)
	case hash == HashToken("") || hash == HashToken("\n"):
		// Hashing a variable that is not set gives these. The first would admit a request with an empty token.
		return errors.New("this is the hash of an empty token")
	}
	*h = TokenHash(hash)
	return nil
}

// Redacted implements schema.Sensitive.
func (h TokenHash) Redacted() string { return Token(h).Redacted() }

func (t *NamedToken) validate() error {
	switch {
	case t.Value == "" && t.SHA256 == "":
		return schema.Errorf("value", "give the token as value, or its hash as sha256")
	case t.SHA256 == "" || (t.SHA256 == schema.Keep && t.Value != ""):
		t.SHA256 = TokenHash(t.Value)
	case t.Value != "" && t.Value != schema.Keep:
		return schema.Errorf("value", "give value or sha256, not both")
	}
	t.Value = ""
	return schema.Within("name", ValidateName(t.Name))
}

func (u *User) validateNamedTokens() error {
	if len(u.NamedTokens) > maxNamedTokens {
		return schema.Errorf("named_tokens", "there cannot be more than %d", maxNamedTokens)
	}
	named := map[string]bool{}
	for i := range u.NamedTokens {
		token := &u.NamedTokens[i]
		err := token.validate()
		if named[token.Name] {
			err = schema.Errorf("name", "this user has another token called %q", token.Name)
		}
		if err != nil {
			return schema.WithinItem("named_tokens", i, err)
		}
		named[token.Name] = true
	}
	return nil
}

// complete implements completer. It refuses a named token that the user also has in another
// place, since it would then outlast its removal and its expiry.
func (u *User) complete(Object) error {
	if len(u.NamedTokens) == 0 {
		return nil
	}
	places := map[Token]string{}
	for _, token := range u.Tokens {
		places[token] = "in tokens"
	}
	for i, token := range u.NamedTokens {
		hash := Token(token.SHA256)
		if place := places[hash]; place != "" && hash != schema.Keep {
			return schema.WithinItem("named_tokens", i, fmt.Errorf("this user already has the same token %s", place))
		}
		places[hash] = fmt.Sprintf("under the name %q", token.Name)
	}
	return nil
}

func (u *User) namedTokenUniqueKeys() []uniqueKey {
	var hashes []Token
	for _, token := range u.NamedTokens {
		hashes = append(hashes, Token(token.SHA256))
	}
	return tokenUniqueKeys("named_tokens", hashes)
}

// WithToken returns a copy of u that has token, in the place of any with the same name.
// A token with no secret takes that of the one which it replaces.
func (u *User) WithToken(token NamedToken) (*User, error) {
	changed := *u
	changed.NamedTokens = slices.Clone(u.NamedTokens)
	i := slices.IndexFunc(u.NamedTokens, func(other NamedToken) bool { return other.Name == token.Name })
	if i >= 0 && token.Value == "" && !token.ExpiresAt.IsZero() {
		token.SHA256 = cmp.Or(token.SHA256, schema.Keep)
	}
	if err := token.validate(); err != nil {
		return nil, err
	}
	if i >= 0 {
		changed.NamedTokens[i] = token
	} else {
		changed.NamedTokens = append(changed.NamedTokens, token)
	}
	return &changed, changed.validateNamedTokens()
}

// WithoutToken returns a copy of u that has no token called name, and whether u has one.
func (u *User) WithoutToken(name string) (_ *User, found bool) {
	changed := *u
	changed.NamedTokens = nil
	for _, token := range u.NamedTokens {
		if token.Name != name {
			changed.NamedTokens = append(changed.NamedTokens, token)
		}
	}
	return &changed, len(changed.NamedTokens) < len(u.NamedTokens)
}

// KeptTokenWarnings names the lists of which a write keeps only some tokens with schema.Keep. Those are
// the first ones, which in a rotation are the old ones. old may be nil. No secret affects the result.
func KeptTokenWarnings(old, written Object) (warnings []string) {
	const format = "%s: %s goes by position, so this keeps the first %d of the %d stored tokens and drops the last, which may be the newest; %s"
	stored := unnamedTokens(old)
	lists := unnamedTokens(written)
	for _, place := range slices.Sorted(maps.Keys(lists)) {
		kept := len(slices.DeleteFunc(slices.Clone(lists[place]), func(token Token) bool { return token != schema.Keep }))
		advice := "to choose which stay, give their values"
		if place == "tokens" {
			advice = `to remove one by its name, use named tokens (token "NAME" blocks)`
		}
		if kept > 0 && kept < len(stored[place]) {
			warnings = append(warnings, fmt.Sprintf(format, place, schema.Keep, kept, len(stored[place]), advice))
		}
	}
	return warnings
}

// unnamedTokens returns the lists in object whose tokens only their position tells apart.
func unnamedTokens(object Object) map[string][]Token {
	switch o := object.(type) {
	case *User:
		return map[string][]Token{"tokens": o.Tokens, "header_values": o.HeaderValues}
	case *APIKeyAuth:
		lists := map[string][]Token{}
		for _, credential := range o.Credentials {
			place := fmt.Sprintf("credential %q", credential.Client)
			if credential.Name == "" {
				lists[place] = append(lists[place], credential.Key)
			}
		}
		return lists
	}
	return nil
}
