package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// expand returns the files that patterns name. A file that several patterns or symbolic links lead to is
// returned once.
func expand(patterns []string) ([]string, error) {
	if len(patterns) == 0 {
		return nil, errors.New("no config file is given")
	}
	var paths []string
	seen := map[string]bool{}
	for _, pattern := range patterns {
		found, err := expandPattern(pattern)
		if err != nil {
			return nil, err
		}
		if len(found) == 0 {
			return nil, fmt.Errorf("%s: no .hcl or .json file found", pattern)
		}
		for _, path := range found {
			if id := canonicalPath(path); !seen[id] {
				seen[id] = true
				paths = append(paths, path)
			}
		}
	}
	return paths, nil
}

func canonicalPath(path string) string {
	if absolute, err := filepath.Abs(path); err == nil {
		path = absolute
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		return target
	}
	return path
}

func expandPattern(pattern string) ([]string, error) {
	info, err := os.Stat(pattern)
	switch {
	case err == nil && info.IsDir():
		return filesIn(pattern)
	case err == nil:
		return []string{pattern}, nil
	case !strings.ContainsAny(pattern, "*?["):
		return nil, fmt.Errorf("%s: %w", pattern, errors.Unwrap(err))
	}
	matches, err := filepath.Glob(pattern)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", pattern, err)
	}
	return configFiles(matches)
}

func filesIn(dir string) ([]string, error) {
	paths, err := pathsIn(dir)
	if err != nil {
		return nil, err
	}
	return configFiles(paths)
}

func pathsIn(dir string) ([]string, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	paths := make([]string, len(entries))
	for i, entry := range entries {
		paths[i] = filepath.Join(dir, entry.Name())
	}
	return paths, nil
}

// configFiles leaves out directories, editors' backups and locks, and the hidden
// entries through which Kubernetes swaps a volume.
func configFiles(paths []string) ([]string, error) {
	var kept []string
	for _, path := range paths {
		name := filepath.Base(path)
		if isHidden(name) || (!isJSON(name) && !strings.EqualFold(filepath.Ext(name), ".hcl")) {
			continue
		}
		info, err := os.Stat(path)
		switch {
		case errors.Is(err, fs.ErrNotExist):
			// This is a broken symbolic link. Skipping it would delete the policy that its file held.
			return nil, fmt.Errorf("%s: the symbolic link is broken", path)
		case err != nil:
			return nil, err
		case !info.IsDir():
			kept = append(kept, path)
		}
	}
	return kept, nil
}

func isJSON(path string) bool { return strings.EqualFold(filepath.Ext(path), ".json") }
