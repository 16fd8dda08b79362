package policy

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"maps"
	"time"

	"github.com/authd-proxy/authd/internal/feature"
)

// Policy flows from one primary cluster to its secondaries. Four files hold the state machine's part in that:
//
//	replication.go         the cluster's role, and the commands that change it
//	replication_delta.go   the difference between two of the primary's states, and how a secondary applies it
//	replication_layers.go  how a secondary's own objects lie over its copy of the primary's policy
//	replication_split.go   which part of a write is a secondary's own, and which is the primary's

// ReplicationLevel is the feature level from which a cluster can be a primary or a secondary.
const ReplicationLevel feature.Level = 2

// maxSecondaries bounds the secondaries of one primary.
const maxSecondaries = 64

// Primary identifies one cluster's time as the primary.
type Primary struct {
	Name string `json:"name"`
	// ID is random. It tells apart two clusters that claim the same epoch.
	ID string `json:"id"`
	// Epoch starts at 1, and rises with each promotion.
	Epoch uint64 `json:"epoch"`
}

// Replication is a cluster's place in replication. It is zero for a cluster that has none.
type Replication struct {
	// Cluster is this cluster's name.
	Cluster   string `json:"cluster"`
	Secondary bool   `json:"secondary,omitzero"`
	// Promoted says that an operator made this cluster the primary, so it follows only a later epoch.
	Promoted bool `json:"promoted,omitzero"`
	// Primary is where the policy comes from, which on the primary is the cluster itself.
	Primary Primary `json:"primary"`
	// Sequence counts the primary's states. Stamp names one, and is never given to another, even after a restore.
	Sequence uint64 `json:"sequence"`
	Stamp    string `json:"stamp"`

	// Secondaries has, on the primary, the feature level of each secondary. It is replaced and never modified.
	Secondaries map[string]feature.Level `json:"secondaries,omitzero"`
	// Superseded is, on the primary, a later epoch that it has heard of.
	Superseded uint64 `json:"superseded,omitzero"`

	// ExpiredAt is set while a secondary is cut off. It does not enforce what has a deadline before that time.
	ExpiredAt time.Time `json:"expired_at,omitzero"`
	// HighestVersion is the highest version that a secondary has held, under any primary.
	HighestVersion uint64 `json:"highest_version,omitzero"`
}

// ReplicationOf returns the place of the cluster that holds s.
func ReplicationOf(s *State) Replication { return s.replication }

// IsPrimary reports whether the cluster serves secondaries.
func (r Replication) IsPrimary() bool { return r.Cluster != "" && !r.Secondary }

// MayFollow returns why the cluster must not take its policy from p, or nil.
func (r Replication) MayFollow(p Primary) error {
	own := r.Primary
	switch {
	case p.Epoch > own.Epoch || (r.Secondary && p.ID == own.ID && p.Epoch == own.Epoch):
		return nil
	case p.Epoch < own.Epoch:
		return fmt.Errorf("cluster %q is an old primary: it has epoch %d, and this cluster has epoch %d", p.Name, p.Epoch, own.Epoch)
	case !r.Secondary && !r.Promoted && p.ID != own.ID:
		return nil
	}
	return fmt.Errorf("cluster %q claims epoch %d, which belongs to another primary; to make it the primary, run `authd operator replication promote -force` there", p.Name, p.Epoch)
}

// advance gives the state a new stamp. The time and the process of a write make it unique.
func (r *Replication) advance(cause string) {
	sum := sha256.Sum256(fmt.Appendf(nil, "%s %s %s", r.Stamp, r.Primary.ID, cause))
	r.Stamp = hex.EncodeToString(sum[:16])
	r.Sequence++
}

func (o Origin) stampCause() string { return fmt.Sprint(o.Time.UnixNano(), o.Process) }

// ReplicationChange is a Command of its own. Exactly one field is set.
type ReplicationChange struct {
	// Name names the cluster. One that had no name becomes a primary with this ID.
	Name    *Primary   `json:"name,omitzero"`
	Follow  *Delta     `json:"follow,omitzero"`
	Promote *Promotion `json:"promote,omitzero"`
	// Secondary records a secondary's feature level.
	Secondary *SecondaryLevel `json:"secondary,omitzero"`
	// Superseded records that there is a primary with this epoch.
	Superseded uint64 `json:"superseded,omitzero"`
}

// Promotion makes a cluster the primary.
type Promotion struct {
	ID string `json:"id"`
	// Above is the highest epoch that the writer has heard of.
	Above uint64 `json:"above,omitzero"`
	// Force lets a cluster that is already a primary take a new epoch.
	Force bool `json:"force,omitzero"`
}

// SecondaryLevel is a secondary's feature level. Zero makes the primary forget the secondary.
type SecondaryLevel struct {
	Name  string        `json:"name"`
	Level feature.Level `json:"level,omitzero"`
}

func refusal(format string, args ...any) *Error { return rejected(Ref{}, nil, format, args...) }

func (s *State) applyReplication(change *ReplicationChange, origin Origin) (*State, Result) {
	var next *State
	var result Result
	switch {
	case change.Follow != nil:
		next, result.Err = s.follow(change.Follow)
	case change.Promote != nil:
		next, result = s.promote(*change.Promote, origin)
	default:
		shared := *s.shared()
		result.Err = shared.editReplication(change, origin)
		next = compose(&shared, s.local(), s)
	}
	if result.Err != nil {
		next = s
	}
	result.Version = next.version
	return next, result
}

// editReplication changes s, which must not be shared yet.
func (s *State) editReplication(change *ReplicationChange, origin Origin) *Error {
	r := &s.replication
	switch {
	case change.Name != nil:
		s.rename(*change.Name, origin)
	case !r.IsPrimary():
		return refusal("this cluster is not a primary")
	case change.Secondary != nil:
		r.Secondaries = maps.Clone(r.Secondaries)
		if r.Secondaries == nil {
			r.Secondaries = map[string]feature.Level{}
		}
		r.Secondaries[change.Secondary.Name] = change.Secondary.Level
		maps.DeleteFunc(r.Secondaries, func(_ string, level feature.Level) bool { return level == 0 })
		if len(r.Secondaries) > maxSecondaries {
			return refusal("a primary can have at most %d secondaries; remove those that are gone with `authd operator replication remove-secondary`", maxSecondaries)
		}
	case change.Superseded > r.Primary.Epoch:
		r.Superseded = max(r.Superseded, change.Superseded)
	}
	return nil
}

func (s *State) rename(name Primary, origin Origin) {
	r := &s.replication
	if r.Cluster == name.Name {
		return
	}
	if r.Cluster == "" {
		r.Primary = Primary{ID: name.ID, Epoch: 1}
	}
	r.Cluster = name.Name
	// The name decides the cluster's share of each quota.
	s.revisionShift++
	if !r.Secondary {
		r.Primary.Name = name.Name
		r.advance(origin.stampCause())
	}
}

func (s *State) promote(promotion Promotion, origin Origin) (*State, Result) {
	old := s.replication
	switch {
	case old.Cluster == "":
		return nil, Result{Err: refusal("this cluster cannot be promoted: it is not a secondary, or has not had its first copy of the policy yet")}
	case !old.Secondary && !promotion.Force:
		return nil, Result{Err: refusal("this cluster is already the primary, at epoch %d; with force it takes a higher epoch", old.Primary.Epoch)}
	}
	t := s.shared().begin()
	// The quotas that this cluster creates from now on must not get the IDs of those that it had before.
	t.state.version = max(t.state.version, old.HighestVersion)
	local := s.local()
	if old.Secondary {
		// What has expired here must not come back, even until the next sweep.
		if err := t.expire(old.ExpiredAt); err != nil {
			return nil, Result{Err: err}
		}
		local = t.absorb(local)
		t.deleteExpiredAndOrphans(time.Time{})
	}
	if err := t.indexChanged(); err != nil {
		return nil, Result{Err: err}
	}
	t.makeRevision(Command{Origin: origin})
	epoch := max(old.Primary.Epoch, old.Superseded, promotion.Above) + 1
	t.state.replication = Replication{
		Cluster: old.Cluster, Promoted: true, Primary: Primary{old.Cluster, promotion.ID, epoch},
		Sequence: old.Sequence, Stamp: old.Stamp, Secondaries: old.Secondaries,
	}
	t.state.replication.advance(origin.stampCause())
	return compose(t.state, local, nil), t.result
}

// indexChanged indexes what was stored without the checks of a write.
func (t *transaction) indexChanged() *Error {
	for _, ref := range t.result.Changed {
		if err := t.state.index(ref, t.state.Record(ref)); err != nil {
			return err
		}
	}
	return nil
}

// CheckRestore returns why the cluster that holds s must not restore backup, or nil.
func CheckRestore(backup, s *State) error {
	if own := s.replication; own.Secondary && backup.replication.Cluster != own.Cluster {
		return fmt.Errorf("this cluster is a secondary, and takes only the counters and local objects from a snapshot of its own; restore this one on the primary, %q", own.Primary.Name)
	}
	return nil
}

// Restored returns the state of a cluster that held replaced and has restored backup. The cluster keeps its role.
func Restored(backup, replaced *State) *State {
	own := replaced.replication
	if own.Secondary {
		shared := *replaced.shared()
		// The restored counters are of the backup's quotas, whose revisions may be higher.
		shared.revisionShift = max(shared.revisionShift, backup.revisionShift) + backup.version + backup.replication.HighestVersion + 1
		return compose(&shared, backup.ownObjects(), nil)
	}
	saved := backup.replication
	shared := backup.shared()
	local := backup.local()
	if saved.Secondary {
		if promoted, result := backup.promote(Promotion{}, Origin{}); result.Err == nil {
			shared = promoted.shared()
			local = promoted.local()
		}
	}
	restored := *ContinueVersions(ContinueRevisions(shared, replaced), replaced)
	if own.Cluster == saved.Primary.Name && len(own.Secondaries) == 0 && saved.Primary.Epoch >= own.Primary.Epoch {
		// The primary is being rebuilt, and its secondaries must recognise it.
		own.Primary = saved.Primary
		own.Secondaries = saved.Secondaries
	}
	own.Sequence = max(own.Sequence, saved.Sequence)
	own.advance(saved.Stamp)
	restored.replication = own
	if own.Cluster == "" {
		restored.replication = Replication{}
	}
	if own.Cluster != saved.Cluster {
		restored.revisionShift++
	}
	return compose(&restored, local, nil)
}
