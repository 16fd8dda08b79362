package store

import (
	"github.com/tidwall/btree"

	"github.com/authd-proxy/authd/internal/billing"
	"github.com/authd-proxy/authd/quota"
)

// names holds the whole text of keys that abbreviate theirs. A name lasts as long as its bucket. The zero
// value is empty, and takes no memory.
type names struct{ tree *btree.BTreeG[namedKey] }

type namedKey struct {
	key  quota.Key
	name string
}

func (n *names) get(key quota.Key) string {
	if n.tree == nil {
		return ""
	}
	found, _ := n.tree.Get(namedKey{key: key})
	return found.name
}

func (n *names) put(key quota.Key, name string) {
	if name == "" || n.get(key) == name {
		return
	}
	if n.tree == nil {
		less := func(a, b namedKey) bool { return billing.CompareKeys(&a.key, &b.key) < 0 }
		n.tree = btree.NewBTreeGOptions(less, btree.Options{NoLocks: true})
	}
	n.tree.Set(namedKey{key, name})
}

func (n *names) delete(key quota.Key) {
	if n.get(key) != "" {
		n.tree.Delete(namedKey{key: key})
	}
}

// freeze returns a copy that shares its memory with n until either is changed.
func (n *names) freeze() names {
	if n.tree == nil {
		return names{}
	}
	return names{n.tree.Copy()}
}

// WholeName returns the text that the key of a bucket abbreviates, or "".
func (a *Account) WholeName(key quota.Key) string { return a.names.get(key) }

// SetWholeName keeps a name with key's bucket. It does nothing if the name is empty or the bucket is full.
func (a *Account) SetWholeName(key quota.Key, name string) {
	if name == "" {
		return
	}
	if _, found := a.Get(key); found {
		a.names.put(key, name)
	}
}

// WholeName is that of the account of a quota, if it has one.
func (s *Store) WholeName(id uint64, key quota.Key) string {
	if a := s.accounts.Get(id); a != nil {
		return a.WholeName(key)
	}
	return ""
}
