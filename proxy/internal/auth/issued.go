package auth

import (
	"sync"
	"sync/atomic"

	"github.com/authd-proxy/authd/internal/keyuse"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/wallclock"
)

// maxKeyAccounts bounds the accounts that issuedKeys holds.
const maxKeyAccounts = 1 << 17

// issuedKeys is what a node keeps about the issued keys in use. Each Directory hands it on to the next.
type issuedKeys struct {
	uses *keyuse.Log
	// accounts maps a *policy.Key to its *account. An account is made at the key's first
	// use, so that later requests allocate nothing and an idle key costs nothing.
	accounts sync.Map
	// made counts the accounts since accounts was last cleared.
	made atomic.Int64
}

// accountFor returns owner as a caller who has sent key: with the key's name and roles.
func (k *issuedKeys) accountFor(key *policy.Key, owner *account) *account {
	if cached, found := k.accounts.Load(key); found && cached.(*account).user == owner.user {
		return cached.(*account)
	}
	caller := *owner.caller
	caller.TokenName = key.Name
	caller.Roles = key.RolesAmong(caller.Roles)
	a := &account{user: owner.user, caller: &caller, key: key}
	if k.made.Add(1) > maxKeyAccounts {
		// Most belong to keys that have changed or ended since.
		k.made.Store(0)
		k.accounts.Clear()
	}
	k.accounts.Store(key, a)
	return a
}

// KeyUses returns the uses of issued keys on this node.
func (d *Directory) KeyUses() *keyuse.Log { return d.issued.uses }

// noteUse records that the credential of a, which may be nil, has identified a caller. It returns a.
func (d *Directory) noteUse(a *account) *account {
	if a != nil && a.key != nil {
		d.issued.uses.Note(a.key, wallclock.Now())
	}
	return a
}
