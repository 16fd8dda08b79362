// Package filesync writes to the cluster what changed in a node's config files, and only that.
package filesync

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/cluster"
	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/encryption"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/wallclock"
)

// Cluster is the replicated policy.
type Cluster interface {
	View() *policy.View
	// Write's error means that the outcome is unknown; a rejection is in the Result.
	Write(context.Context, policy.Command) (policy.Result, error)
	// IsLeader reports whether this node is the one to write a new cluster's first policy.
	IsLeader() bool
}

// Syncer syncs one node's files. It is not safe for concurrent use.
type Syncer struct {
	cluster Cluster
	// dir is empty for a node that keeps nothing on disk.
	dir    string
	keys   *encryption.Keyring
	logger hclog.Logger
	sealer *policy.Sealer
	// last is what the files held at the last sync. It is nil before the first one, so
	// Reload may be called only after Start has succeeded.
	last *syncState
	// lastBlockFiles is of the last sync by this process.
	lastBlockFiles blockFiles
}

// New returns a Syncer that keeps its state file in dir, encrypted with keys.
func New(cluster Cluster, dir string, keys *encryption.Keyring, logger hclog.Logger) (s *Syncer, err error) {
	s = &Syncer{cluster: cluster, dir: dir, keys: keys, logger: logger}
	if dir != "" {
		s.last, err = readState(dir, keys)
	}
	return s, err
}

const retryInterval = 20 * time.Millisecond

// errNotSeeded means that another node is to write the first policy.
var errNotSeeded = errors.New("the cluster has no policy yet")

// seedError is a first policy that the cluster rejected.
type seedError struct{ error }

// Start syncs the files when a node starts, once it has caught up. The leader of a new
// cluster writes them as the first policy. A node that joins only logs how they differ
// from the policy. A node that restarts writes the blocks that changed while it was down.
//
// Start retries until ctx ends. It fails earlier only if the first policy is rejected.
func (s *Syncer) Start(ctx context.Context, files *config.Files) error {
	for {
		err := s.start(ctx, files)
		if err == nil || errors.As(err, new(seedError)) {
			return err
		}
		s.logger.Trace("waiting to sync the config files", "reason", err)
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(retryInterval):
		}
	}
}

func (s *Syncer) start(ctx context.Context, files *config.Files) error {
	state := s.cluster.View().State
	if !state.Seeded() {
		return s.seed(ctx, files)
	}
	next, err := s.read(files, state.Salt())
	if err != nil {
		return err
	}
	if s.last == nil || !bytes.Equal(s.last.Salt, state.Salt()) {
		if policy.ReplicationOf(state).Secondary {
			if err := s.joinSecondary(ctx, files, next); err != nil {
				return err
			}
			state = s.cluster.View().State
		}
		s.logDifferences(next.objects, state)
		_ = s.refusal(files, policy.Command{}) // with no changes, it only logs
		s.saveState(next, state.Version())
		return nil
	}
	command := s.command(next, policy.FileSync{Occasion: policy.Start, Since: s.last.Version})
	// After a rejection the cluster's policy is still valid, so the node starts with that.
	const rejected = "the changes in the config files were rejected, and none was applied"
	if refusal := errors.Join(s.refusal(files, command), s.emptiedFile(files, command)); refusal != nil {
		s.logger.Error(rejected, "error", refusal)
		return nil
	}
	result, err := s.write(ctx, next, command)
	if errors.Is(err, cluster.ErrNoPrimary) {
		s.logger.Error("the changes in the config files were not applied, except to local backends; reload once the primary is reachable", "error", err)
		return s.writeLocalBackends(ctx, files, next, command)
	}
	if err == nil && result.Err != nil {
		s.logger.Error(rejected, "error", files.Explain(result.Err))
	}
	return err
}

func (s *Syncer) seed(ctx context.Context, files *config.Files) error {
	if !s.cluster.IsLeader() {
		return errNotSeeded
	}
	salt := []byte(rand.Text())
	next, err := s.read(files, salt)
	if err != nil {
		return err
	}
	s.last = nil
	command := s.command(next, policy.FileSync{Occasion: policy.Seed, Salt: salt})
	if err := s.refusal(files, command); err != nil {
		return seedError{err}
	}
	result, err := s.write(ctx, next, command)
	switch {
	case err != nil || result.Err == nil:
		return err
	case result.Err.Code == policy.Conflict:
		return errNotSeeded
	default:
		return seedError{files.Explain(result.Err)}
	}
}

// Reload checks the changes in files against the policy, and returns the function that writes them.
func (s *Syncer) Reload(files *config.Files) (commit func(context.Context) error, err error) {
	return s.reload(files, true)
}

// Poll is Reload for a change that nobody has asked to apply. It returns an EmptyFileError for a file that is probably being written.
func (s *Syncer) Poll(files *config.Files) (commit func(context.Context) error, err error) {
	return s.reload(files, false)
}

func (s *Syncer) reload(files *config.Files, asked bool) (commit func(context.Context) error, err error) {
	state := s.cluster.View().State
	next, err := s.read(files, state.Salt())
	if err != nil {
		return nil, err
	}
	if !bytes.Equal(s.last.Salt, state.Salt()) {
		// A snapshot of another cluster was restored, so the salt changed. The stored digests
		// were made with the old salt, and would make unchanged blocks look changed.
		if err := s.rebase(files, next); err != nil {
			return nil, err
		}
	}
	command := s.command(next, policy.FileSync{Occasion: policy.Reload})
	if err := s.emptiedFile(files, command); err != nil && !asked {
		return nil, err
	}
	if err := s.refusal(files, command); err != nil {
		return nil, err
	}
	if rejection := unmask(state, command); rejection != nil {
		return nil, files.Explain(rejection)
	}
	if _, result := state.Apply(command); result.Err != nil {
		return nil, files.Explain(result.Err)
	}
	return func(ctx context.Context) error {
		result, err := s.write(ctx, next, command)
		if err == nil && result.Err != nil {
			return files.Explain(result.Err)
		}
		return err
	}, nil
}

// rebase recomputes the stored digests with next's salt, for each block that has not
// changed. A changed block keeps its old digest, so it still counts as changed.
func (s *Syncer) rebase(files *config.Files, next *sealedFiles) error {
	old, err := s.read(files, s.last.Salt)
	if err != nil {
		return err
	}
	newDigests := map[blockDigest]blockDigest{}
	for i, block := range old.blocks {
		newDigests[block] = next.blocks[i]
	}
	for i, block := range s.last.Blocks {
		if same, unchanged := newDigests[block]; unchanged {
			s.last.Blocks[i] = same
		}
	}
	s.last.Salt = next.salt
	return nil
}

// sealedFiles is the policy in the files, with its secrets hashed under one cluster's salt.
type sealedFiles struct {
	salt    []byte
	objects []policy.Object
	// blocks[i] is the digest of objects[i].
	blocks []blockDigest
	// policyFiles names the files that hold the blocks.
	policyFiles []string
	blockFiles  blockFiles
	// expiryWarnings names the blocks that have expired, whether or not they have changed.
	expiryWarnings []string
}

func (s *Syncer) read(files *config.Files, salt []byte) (*sealedFiles, error) {
	s.sealer = s.sealer.Next(salt)
	objects, err := files.Objects(s.sealer)
	if err != nil {
		return nil, err
	}
	files.BindOverrides(s.cluster.View().State, objects)
	next := &sealedFiles{salt: salt, objects: objects, policyFiles: files.PolicyFiles(), blockFiles: blockFilesOf(files)}
	next.expiryWarnings = files.ExpiryWarnings()
	for _, object := range objects {
		digest, err := policy.Digest(object)
		if err != nil {
			return nil, err
		}
		next.blocks = append(next.blocks, blockDigest{policy.RefOf(object), digest})
	}
	return next, nil
}

// command returns a write of the blocks that were added, changed or removed since the last sync.
func (s *Syncer) command(next *sealedFiles, sync policy.FileSync) policy.Command {
	known := map[policy.Ref]string{}
	if s.last != nil {
		for _, block := range s.last.Blocks {
			known[block.Ref] = block.Digest
		}
	}
	command := policy.Command{Files: &sync}
	for i, block := range next.blocks {
		if known[block.Ref] != block.Digest {
			command.Changes = append(command.Changes, policy.Put(next.objects[i]))
		}
		delete(known, block.Ref)
	}
	for ref := range known {
		command.Changes = append(command.Changes, policy.Delete(ref))
	}
	// A block that has expired still counts as read. Taken as removed, it would delete whatever has its name by now.
	command.Changes, _ = policy.SkipExpired(command.Changes, wallclock.Now())
	slices.SortFunc(command.Changes, func(a, b policy.Change) int { return a.Ref.Compare(b.Ref) })
	return command
}

func (s *Syncer) write(ctx context.Context, next *sealedFiles, command policy.Command) (policy.Result, error) {
	if len(command.Changes) == 0 && command.Files.Occasion != policy.Seed {
		s.saveState(next, s.cluster.View().State.Version())
		return policy.Result{}, nil
	}
	s.logLosses(command)
	if rejection := unmask(s.cluster.View().State, command); rejection != nil {
		return policy.Result{Err: rejection}, nil //nolint:nilerr // A rejection is a result, and the error is for a write that may be tried again.
	}
	result, err := s.cluster.Write(s.withOrigin(ctx, next, command), command)
	if err != nil || result.Err != nil {
		return result, err
	}
	for _, ref := range result.Skipped {
		s.logger.Warn("skipped a block that changed in the files, because the cluster has changed it too; `authd apply` makes the files win", "block", ref.String())
	}
	s.logger.Info("applied the config files", "changed", len(result.Changed))
	// A write of local backends alone has a version of their own, which is higher.
	s.saveState(next, min(result.Version, s.cluster.View().State.Version()))
	return result, nil
}

func (s *Syncer) saveState(next *sealedFiles, version uint64) {
	for _, warning := range next.expiryWarnings {
		s.logger.Warn("the config files hold something that has expired", "warning", warning)
	}
	s.last = &syncState{Format: stateFormat, Salt: next.salt, Version: version, Blocks: next.blocks, PolicyFiles: next.policyFiles}
	s.lastBlockFiles = next.blockFiles
	if s.dir == "" {
		return
	}
	// If this fails, the next start sends the same changes again, and the cluster ignores them.
	if err := s.last.write(s.dir, s.keys); err != nil {
		s.logger.Warn("could not record which config files were read", "error", err)
	}
}

func (s *Syncer) logDifferences(objects []policy.Object, state *policy.State) {
	const maxLogged = 100
	var differences int
	differs := func(ref policy.Ref, how string) {
		differences++
		if differences <= maxLogged {
			s.logger.Warn("the config files differ from the cluster's policy, and a joining node applies nothing", "block", ref.String(), "difference", how)
		}
	}
	inFiles := map[policy.Ref]bool{}
	for _, object := range objects {
		object, _ = policy.WithoutExpired(object, wallclock.Now())
		if object == nil {
			continue
		}
		ref := policy.RefOf(object)
		inFiles[ref] = true
		if state.Record(ref) == nil {
			differs(ref, "only in the files")
		} else if _, result := state.Apply(policy.Command{Changes: []policy.Change{policy.Put(object)}}); result.Err != nil || len(result.Changed) > 0 {
			differs(ref, "the cluster has another version")
		}
	}
	for _, object := range state.FileObjects() {
		if ref := policy.RefOf(object); !inFiles[ref] && len(objects) > 0 && !policy.ReplicationOf(state).Secondary {
			differs(ref, "only in the cluster")
		}
	}
	if differences > maxLogged {
		s.logger.Warn("more blocks differ; `authd apply -dry-run` lists them all", "count", differences-maxLogged)
	}
}
