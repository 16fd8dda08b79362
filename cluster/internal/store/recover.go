package store

import (
	"errors"

	"github.com/hashicorp/raft"
)

// Recover makes self the only member of a new cluster that keeps the whole
// log, committed or not. It returns the members before the change.
func (s *Store) Recover(self raft.ServerID, clusterID string) ([]raft.Server, error) {
	last, members, err := s.lastIndexAndMembers()
	if err != nil {
		return nil, err
	}
	if len(members) == 0 {
		return nil, errors.New("this node holds no copy of a cluster's data")
	}
	term, err := s.Stable.GetUint64([]byte(termKey))
	if err != nil {
		return nil, err
	}
	// Change the cluster id first. If the process crashed with the entry below
	// stored under the old id, the node could rejoin members that hold a
	// different entry with the same index and term.
	if err := s.SetClusterID(clusterID); err != nil {
		return nil, err
	}
	if err := s.Stable.SetUint64([]byte(termKey), term+1); err != nil {
		return nil, err
	}
	// The node corrects its own address when it starts.
	onlyVoter := raft.Server{Suffrage: raft.Voter, ID: self, Address: raft.ServerAddress(self)}
	return members, s.Logs.StoreLog(&raft.Log{
		Index: last + 1,
		Term:  term + 1,
		Type:  raft.LogConfiguration,
		Data:  raft.EncodeConfiguration(raft.Configuration{Servers: []raft.Server{onlyVoter}}),
	})
}

// lastIndexAndMembers returns the last index held and the membership at that point.
func (s *Store) lastIndexAndMembers() (last uint64, members []raft.Server, err error) {
	snapshots, err := s.Snapshots.List()
	if err != nil {
		return 0, nil, err
	}
	if len(snapshots) > 0 {
		last = snapshots[0].Index
		members = snapshots[0].Configuration.Servers
	}
	end, err := s.Logs.LastIndex()
	if err != nil {
		return 0, nil, err
	}
	for ; last < end; last++ {
		var entry raft.Log
		if err := s.Logs.GetLog(last+1, &entry); err != nil {
			return 0, nil, err
		}
		if entry.Type == raft.LogConfiguration {
			members = raft.DecodeConfiguration(entry.Data).Servers
		}
	}
	return last, members, nil
}
