package policy

import (
	"cmp"
	"crypto/hmac"
	"encoding/hex"
	"fmt"
	"time"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/schema"
)

// AdminPolicy is what the holder of an admin token may do.
type AdminPolicy string

// The policies. Each includes ReadOnly, UserAdmin includes KeyAdmin, and Root includes all.
const (
	Root       AdminPolicy = "root"
	QuotaAdmin AdminPolicy = "quota-admin"
	UserAdmin  AdminPolicy = "user-admin"
	KeyAdmin   AdminPolicy = "key-admin"
	ReadOnly   AdminPolicy = "read-only"
)

// Choices implements schema.Enum.
func (AdminPolicy) Choices() []string {
	return []string{string(Root), string(QuotaAdmin), string(UserAdmin), string(KeyAdmin), string(ReadOnly)}
}

// FeatureNeed implements feature.Leveled.
func (p AdminPolicy) FeatureNeed() feature.Need {
	if p == UserAdmin {
		return feature.ValueNeed(string(p), 2)
	}
	return feature.Need{}
}

// Includes reports whether p allows all that other does.
func (p AdminPolicy) Includes(other AdminPolicy) bool {
	return p != "" && (p == Root || p == other || other == ReadOnly || (p == UserAdmin && other == KeyAdmin))
}

// AdminToken is a credential for the admin API. Its name is its accessor,
// which identifies the token and grants no access.
type AdminToken struct {
	Accessor    string      `json:"accessor"`
	Hash        Token       `json:"hash" authd:"internal"`
	Policy      AdminPolicy `json:"policy"`
	DisplayName string      `json:"display_name,omitzero"`
	// Parent is the accessor of the token that made this one, or empty for a node's root token.
	Parent string            `json:"parent,omitzero"`
	Meta   map[string]string `json:"meta,omitzero"`
	// RootMark is an HMAC of the accessor under the root token that this token descends
	// from. Changing the root token thus ends the token, and the root token is not stored.
	RootMark string `json:"root_mark,omitzero" authd:"internal"`
	Lease
	// Namespace, if set, makes this a scoped token, which reaches only that namespace and those below it. See delegation.go.
	Namespace string `json:"namespace,omitzero" level:"2"`
	// AllowedRoles are those that the token may give to users. See LimitsRoles.
	AllowedRoles []string `json:"allowed_roles,omitzero" level:"2"`
}

const (
	// maxDescendants bounds the tokens below one token. Any token may create
	// children, so without it a read-only token could fill the cluster's memory.
	maxDescendants = 250
	maxMetaEntries = 16
)

// Kind implements Object.
func (*AdminToken) Kind() Kind { return KindAdminToken }

// ObjectName implements Object.
func (a *AdminToken) ObjectName() string { return a.Accessor }

// Validate implements Object.
func (a *AdminToken) Validate() error {
	const maxAllowedRoles = 256
	switch {
	case len(a.AllowedRoles) > maxAllowedRoles:
		return schema.Errorf("allowed_roles", "there cannot be more than %d", maxAllowedRoles)
	case len(a.AllowedRoles) > 0 && a.Policy == Root && a.Namespace == "":
		return schema.Errorf("allowed_roles", "a root token with no namespace can do everything; give a namespace, or the policy %s", UserAdmin)
	}
	return cmp.Or(
		schema.Within("namespace", normaliseNamespace(&a.Namespace)),
		validateRoles("allowed_roles", a.AllowedRoles),
		schema.Within("meta", validateMetadata(a.Meta)),
		schema.Within("display_name", validateText(a.DisplayName, maxNameSize)),
	)
}

// validateMetadata checks what the issuer of a key or an admin token has noted on it.
func validateMetadata(metadata map[string]string) error {
	if len(metadata) > maxMetaEntries {
		return fmt.Errorf("cannot hold more than %d entries", maxMetaEntries)
	}
	for name, value := range metadata {
		if err := cmp.Or(validateText(name, maxNameSize), validateText(value, maxNameSize)); err != nil {
			return err
		}
	}
	return nil
}

// references makes the token end with its parent, and with its namespace.
func (a *AdminToken) references() []reference {
	references := namespaceReference("namespace", a.Namespace)
	if a.Parent == "" {
		return references
	}
	return append(references, reference{[]string{"parent"}, Ref{KindAdminToken, a.Parent}})
}

// BindTo makes the token one that comes from the root token with this hash.
func (a *AdminToken) BindTo(root Token) { a.RootMark = a.rootMarkFor(root) }

// ComesFrom reports whether the token was bound to the root token with this hash.
func (a *AdminToken) ComesFrom(root Token) bool {
	return hmac.Equal([]byte(a.RootMark), []byte(a.rootMarkFor(root)))
}

func (a *AdminToken) rootMarkFor(root Token) string {
	sum := hmacSHA256([]byte(root), a.Accessor)
	return hex.EncodeToString(sum[:])
}

func adminTokenUniqueKey(hash Token) string { return "admin\x00" + string(hash) }

func (a *AdminToken) uniqueKeys() []uniqueKey {
	return []uniqueKey{{"id", adminTokenUniqueKey(a.Hash), "this token already exists, with the accessor %q"}}
}

// AdminTokenFor returns the token that has this hash and is live at now, or nil.
func (s *State) AdminTokenFor(hash Token, now time.Time) *AdminToken {
	if token := holderAs[*AdminToken](s.holders.At(adminTokenUniqueKey(hash))); token != nil && token.LiveAt(now) {
		return token
	}
	return nil
}

// Descends reports whether token is the one with the accessor ancestor, or comes from it.
func (s *State) Descends(token *AdminToken, ancestor string) bool {
	for token != nil && token.Accessor != ancestor {
		token = Get[*AdminToken](s, token.Parent)
	}
	return token != nil
}

// admit implements leased.
func (a *AdminToken) admit(s *State, now time.Time) *Error {
	parent := Get[*AdminToken](s, a.Parent)
	switch {
	case parent == nil:
		return nil
	case !parent.Policy.Includes(a.Policy) || a.ExpiresAt.After(parent.ExpiresAt.Time) || !parent.LiveAt(now):
		return rejected(RefOf(a), nil, "a token cannot outrank or outlive its parent")
	}
	if err := a.CheckWithin(parent); err != nil {
		return rejected(RefOf(a), nil, "%v", err)
	}
	if s.countDescendants(s.headOfFamily(parent)) > maxDescendants {
		return &Error{Code: Exhausted, Message: fmt.Sprintf("an admin token can have at most %d descendants; revoke some, or let them expire", maxDescendants)}
	}
	return nil
}

// headOfFamily returns the first ancestor of token that is scoped if token is, and otherwise its very first.
// Each family has its own bound on descendants, so that one tenant cannot use up that of the others.
func (s *State) headOfFamily(token *AdminToken) *AdminToken {
	for {
		parent := Get[*AdminToken](s, token.Parent)
		if parent == nil || parent.IsScoped() != token.IsScoped() {
			return token
		}
		token = parent
	}
}

// countDescendants counts the head of another family as one.
func (s *State) countDescendants(token *AdminToken) (count int) {
	for ref := range s.dependantsOf(RefOf(token)) {
		count++
		if child := Get[*AdminToken](s, ref.Name); child.IsScoped() == token.IsScoped() {
			count += s.countDescendants(child)
		}
	}
	return count
}

// IsScoped reports whether the token is confined to a namespace. a may be nil.
func (a *AdminToken) IsScoped() bool { return a != nil && a.Namespace != "" }

// LimitsRoles reports whether the token may assign only its AllowedRoles, of which a scoped token may have none. a may be nil.
func (a *AdminToken) LimitsRoles() bool {
	return a != nil && (a.Namespace != "" || len(a.AllowedRoles) > 0)
}

// CheckWithin reports how the token would reach beyond parent, which is nil for a node's root token.
func (a *AdminToken) CheckWithin(parent *AdminToken) error {
	if parent.IsScoped() && !Within(a.Namespace, parent.Namespace) {
		return schema.Within("namespace", parent.OutsideError(a.Namespace))
	}
	if parent.LimitsRoles() && !a.LimitsRoles() {
		return schema.Errorf("allowed_roles", "a token with allowed_roles cannot make one without")
	}
	return schema.Within("allowed_roles", parent.CheckRoles(nil, a.AllowedRoles))
}
