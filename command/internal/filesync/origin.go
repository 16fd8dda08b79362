package filesync

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/policy"
)

// blockFiles says which file holds each block.
type blockFiles map[policy.Ref]string

func blockFilesOf(files *config.Files) blockFiles {
	paths := blockFiles{}
	for _, block := range files.Blocks {
		if at := block.Value.At; at != nil {
			paths[block.Ref] = at.Filename
		}
	}
	return paths
}

// withOrigin names, for the revision, the files that the command's changes come from.
func (s *Syncer) withOrigin(ctx context.Context, next *sealedFiles, command policy.Command) context.Context {
	paths := map[string]bool{}
	for _, change := range command.Changes {
		if path, found := next.blockFiles[change.Ref]; found {
			paths[path] = true
		} else if path, found := s.lastBlockFiles[change.Ref]; found {
			paths[path] = true
		}
	}
	names := slices.Sorted(maps.Keys(paths))
	if len(names) == 0 && s.last != nil {
		// Any of these may have held a block that was removed while the node was down.
		names = s.last.PolicyFiles
	}
	const maxNames = 5
	if len(names) > maxNames {
		names = append(slices.Clone(names[:maxNames]), fmt.Sprintf("and %d more", len(names)-maxNames))
	}
	origin := policy.OriginIn(ctx)
	origin.Files = cmp.Or(strings.Join(names, ", "), "its config files")
	return policy.WithOrigin(ctx, origin)
}
