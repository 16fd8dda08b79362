// Package keyuse remembers when issued keys were used on this node, until the cluster has stored that.
//
// The stored time is only exact to the hour. So a key is noted once in an hour
// at most, and its other requests cost one comparison.
package keyuse

import (
	"sync"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
)

// Log holds the uses that the policy does not show yet. Unstored bounds it by the
// number of keys. Its methods may be called on any goroutine.
type Log struct {
	mu sync.RWMutex
	// hours is keyed by lease id.
	hours map[string]time.Time
}

// NewLog returns an empty Log.
func NewLog() *Log { return &Log{hours: map[string]time.Time{}} }

// Note records that key was used at now.
func (l *Log) Note(key *policy.Key, now time.Time) {
	if now.Sub(key.LastUsed.Time) < time.Hour || now.Sub(l.LastUsed(key)) < time.Hour {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.hours[key.LeaseID] = now.UTC().Truncate(time.Hour)
}

// LastUsed returns the start of the last hour in which key is known to have been used, or the zero time.
func (l *Log) LastUsed(key *policy.Key) time.Time {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if hour := l.hours[key.LeaseID]; hour.After(key.LastUsed.Time) {
		return hour
	}
	return key.LastUsed.Time
}

// Unstored returns up to most of the uses that state lacks. It forgets the uses that it
// passes which state has, or whose keys are gone.
func (l *Log) Unstored(state *policy.State, most int) (uses []policy.KeyUse) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for id, hour := range l.hours {
		if len(uses) == most {
			break
		}
		if key := policy.Get[*policy.Key](state, id); key != nil && key.LastUsed.Before(hour) {
			uses = append(uses, policy.KeyUse{LeaseID: id, Hour: hour})
		} else {
			delete(l.hours, id)
		}
	}
	return uses
}
