package ledger

import (
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/store"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// maxRecentNames bounds each of the two maps of recentNames.
const maxRecentNames = 1 << 15

// recentNames holds the whole names of keys that may have no bucket to keep them: those of asks that are yet
// to be charged, and of buckets that an undo may bring back. A key holds a hash of its name, so all quotas
// can share these.
type recentNames struct {
	// newer becomes older once it is full.
	newer, older map[quota.Key]string
}

func (n *recentNames) get(key quota.Key) string {
	if name := n.newer[key]; name != "" {
		return name
	}
	return n.older[key]
}

func (n *recentNames) put(key quota.Key, name string) {
	if n.newer == nil || len(n.newer) >= maxRecentNames {
		n.older = n.newer
		n.newer = map[quota.Key]string{}
	}
	n.newer[key] = name
}

func (l *Ledger) onName(m *wire.Message) {
	if key := m.First().Key; l.names.newer[key] != string(m.Text) {
		l.names.put(key, string(m.Text))
	}
}

// putNamed stores a bucket's state, and moves its name between the account and l.names as the bucket comes and goes.
func (l *Ledger) putNamed(account *store.Account, key quota.Key, state bucket.State) {
	if account.Period == quota.Rolling {
		account.Put(key, state)
		return
	}
	name := account.WholeName(key)
	account.Put(key, state)
	if name == "" {
		account.SetWholeName(key, l.names.get(key))
	} else if state.Idle() {
		l.names.put(key, name)
	}
}

// WholeName returns the text that the key of a bucket abbreviates, or "" if this node knows of none.
func (l *Ledger) WholeName(id uint64, key quota.Key) string { return l.store.WholeName(id, key) }
