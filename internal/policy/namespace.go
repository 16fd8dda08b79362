package policy

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/authd-proxy/authd/internal/schema"
)

// Namespace is a tenant, or a part of one. Its name is its whole path, as in "acme/eng".
type Namespace struct {
	Name string `json:"name" authd:"label"`
	Meta
	CustomMetadata map[string]string `json:"custom_metadata,omitzero"`
	Delegation
}

const maxNamespaceDepth = 16

// Kind implements Object.
func (*Namespace) Kind() Kind { return KindNamespace }

// ObjectName implements Object.
func (n *Namespace) ObjectName() string { return n.Name }

// Validate implements Object.
func (n *Namespace) Validate() error {
	if err := normaliseNamespace(&n.Name); err != nil {
		return schema.Within("name", err)
	}
	switch n.Name {
	case "":
		return schema.Errorf("name", "the root namespace always exists")
	case "root", "sys":
		return schema.Errorf("name", "%q is a reserved path and cannot be used as a namespace name", n.Name+"/")
	}
	return n.validateAt(n.parent())
}

func (n *Namespace) parent() string { return n.Name[:max(0, strings.LastIndexByte(n.Name, '/'))] }

func (n *Namespace) references() []reference {
	return namespaceReference("name", n.parent())
}

// derived adds the id and the path that Vault's clients expect.
func (n *Namespace) derived(_ *Presenter, record *Record) []schema.Value {
	const idSize = 6
	sum := sha256.Sum256(fmt.Appendf(nil, "%d %s", record.Born, n.Name))
	return []schema.Value{schema.String(hex.EncodeToString(sum[:idSize])), schema.String(n.Name + "/")}
}

func (n *Namespace) deletion(s *State) []Change { return s.DeleteNamespace(n.Name) }

// normaliseNamespace checks the name of a namespace, empty for the root, and drops its outer slashes.
func normaliseNamespace(name *string) error {
	*name = strings.Trim(*name, "/")
	if *name == "" {
		return nil
	}
	segments := strings.Split(*name, "/")
	if len(segments) > maxNamespaceDepth {
		return fmt.Errorf("namespaces nest at most %d deep", maxNamespaceDepth)
	}
	for _, segment := range segments {
		if err := ValidateName(segment); err != nil {
			return err
		}
	}
	return nil
}

func namespaceReference(field, namespace string) []reference {
	if namespace == "" {
		return nil
	}
	return []reference{{[]string{field}, Ref{KindNamespace, namespace}}}
}

// Within reports whether namespace lies at or below ancestor.
func Within(namespace, ancestor string) bool {
	rest, found := strings.CutPrefix(namespace, ancestor)
	return found && (ancestor == "" || rest == "" || rest[0] == '/')
}
