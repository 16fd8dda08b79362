package policy

import (
	"cmp"
	"errors"

	"github.com/authd-proxy/authd/internal/schema"
)

// Subject picks client certificates by their subject. Each field that is set must be the certificate's.
type Subject struct {
	CommonName         string `json:"common_name,omitzero"`
	Organization       string `json:"organization,omitzero"`
	OrganizationalUnit string `json:"organizational_unit,omitzero"`
}

func (s *Subject) validate() error {
	switch {
	case s == nil:
		return nil
	case *s == Subject{}:
		return errors.New("give at least one of common_name, organization and organizational_unit")
	}
	return cmp.Or(
		schema.Within("common_name", validateText(s.CommonName, maxNameSize)),
		schema.Within("organization", validateText(s.Organization, maxNameSize)),
		schema.Within("organizational_unit", validateText(s.OrganizationalUnit, maxNameSize)),
	)
}

func (s *Subject) uniqueKeys() []uniqueKey {
	if s == nil {
		return nil
	}
	key := "subject\x00" + s.CommonName + "\x00" + s.Organization + "\x00" + s.OrganizationalUnit
	return []uniqueKey{{"mtls", key, "certificates with this subject already belong to %q"}}
}
