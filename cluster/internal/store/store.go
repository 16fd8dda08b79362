// Package store is a node's data directory. It holds node.json, which gives the
// directory's format version and the id of its node; raft.db, a bbolt database
// with the Raft log, the term, the vote and the cluster id; and snapshots/, with
// the latest snapshot.
//
// One process at a time may use the directory: bbolt locks raft.db. Open reads
// all that Raft will read, and refuses a directory that is damaged, has a newer
// format or belongs to another node. After Open, the first failure to read or
// write raft.db stops the node.
//
// Raft reaches the log through three layers: a cache, failStopStore and
// checksumStore.
package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

const (
	databaseFile = "raft.db"
	snapshotsDir = "snapshots" // the name is raft.FileSnapshotStore's
	lockTimeout  = time.Second
	cachedLogs   = 128

	clusterIDKey = "ClusterID"
	termKey      = "CurrentTerm" // where hashicorp/raft stores the term
)

// ErrDamaged means that the data directory's contents cannot be trusted.
var ErrDamaged = errors.New("the data directory is damaged")

// Store holds what Raft keeps.
type Store struct {
	Logs      raft.LogStore
	Stable    raft.StableStore
	Snapshots raft.SnapshotStore

	database *raftboltdb.BoltStore // nil in memory
}

// InMemory returns a store that is lost with the process.
func InMemory() *Store {
	memory := raft.NewInmemStore()
	return &Store{Logs: memory, Stable: memory, Snapshots: raft.NewInmemSnapshotStore()}
}

// Options say which data directory to open, and for which node.
type Options struct {
	Dir    string
	NodeID string
	Logger hclog.Logger
	// OnFailure is called when a read or write fails after Open. By the time it
	// returns, the node must have stopped talking to its peers.
	OnFailure func(error)
}

// Open creates the data directory if it is missing, locks it and verifies its
// contents.
func Open(options Options) (*Store, error) {
	s, err := open(options)
	if errors.Is(err, ErrDamaged) {
		err = fmt.Errorf("%w; nothing was changed. Move the directory aside: the node then copies everything from its cluster, or takes `authd operator raft snapshot restore`", err)
	}
	if err != nil {
		return nil, fmt.Errorf("data_dir %s: %w", options.Dir, err)
	}
	return s, nil
}

func open(options Options) (*Store, error) {
	if err := makePrivate(options.Dir); err != nil {
		return nil, err
	}
	hasMetadata, err := checkMetadata(options.Dir, options.NodeID)
	if err != nil {
		return nil, err
	}
	database, err := openDatabase(filepath.Join(options.Dir, databaseFile), hasMetadata)
	if err != nil {
		return nil, err
	}
	s := &Store{database: database}
	err = s.initStores(options)
	// node.json is written last, so that if it exists, raft.db must exist too.
	if err == nil && !hasMetadata {
		err = writeMetadata(options.Dir, options.NodeID)
	}
	if err != nil {
		return nil, errors.Join(err, database.Close())
	}
	return s, nil
}

func makePrivate(dir string) error {
	for _, path := range []string{dir, filepath.Join(dir, snapshotsDir)} {
		if err := os.MkdirAll(path, 0o700); err != nil {
			return err
		}
		if err := os.Chmod(path, 0o700); err != nil {
			return fmt.Errorf("the data directory must belong to authd's user, who makes it mode 0700: %w", err)
		}
	}
	return nil
}

func openDatabase(path string, mustExist bool) (database *raftboltdb.BoltStore, err error) {
	if info, err := os.Stat(path); mustExist && (errors.Is(err, os.ErrNotExist) || (err == nil && info.Size() == 0)) {
		return nil, fmt.Errorf("%w: %s is missing or empty", ErrDamaged, databaseFile)
	}
	err = catchPanic(func() error {
		database, err = raftboltdb.New(raftboltdb.Options{
			Path:                    path,
			BoltOptions:             &bbolt.Options{Timeout: lockTimeout, FreelistType: bbolt.FreelistMapType},
			MsgpackUseNewTimeFormat: true,
		})
		return err
	})
	switch {
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, errors.New("another process is using it; each node needs a data_dir of its own")
	case err != nil && !errors.Is(err, ErrDamaged) && !isSystemError(err):
		return nil, fmt.Errorf("%w: %s: %w", ErrDamaged, databaseFile, err)
	}
	return database, err
}

func (s *Store) initStores(options Options) error {
	snapshots, err := raft.NewFileSnapshotStoreWithLogger(options.Dir, 1, options.Logger)
	if err != nil {
		return err
	}
	logs := checksumStore{s.database}
	if err := verify(options.Dir, logs, snapshots); err != nil {
		return err
	}
	guarded := &failStopStore{LogStore: logs, StableStore: s.database, onFailure: func(err error) {
		options.OnFailure(fmt.Errorf("data_dir %s: %w", options.Dir, err))
	}}
	s.Stable = guarded
	s.Snapshots = snapshots
	s.Logs, err = raft.NewLogCache(cachedLogs, guarded)
	return err
}

// Close unlocks the data directory.
func (s *Store) Close() error {
	if s.database == nil {
		return nil
	}
	return s.database.Close()
}

// ClusterID returns the cluster that this store is part of, or "" if it has
// taken no part in one.
func (s *Store) ClusterID() (string, error) {
	// An id without Raft state was left by a crash during the first join. Ignore
	// it, so that the node starts again as an empty one.
	if used, err := raft.HasExistingState(s.Logs, s.Stable, s.Snapshots); err != nil || !used {
		return "", err
	}
	id, err := s.Stable.Get([]byte(clusterIDKey))
	if err != nil {
		return "", fmt.Errorf("%w: no cluster id: %w", ErrDamaged, err)
	}
	return string(id), nil
}

// SetClusterID binds the store to a cluster.
func (s *Store) SetClusterID(id string) error {
	return s.Stable.Set([]byte(clusterIDKey), []byte(id))
}
