package config

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// maxFolders bounds a search of the folders below those named.
const maxFolders = 10_000

// FilesBelow returns the config files that patterns name, and those in every folder below a folder that they name.
func FilesBelow(patterns []string) ([]string, error) {
	search := folderSearch{seen: map[string]bool{}}
	for _, pattern := range patterns {
		earlier := len(search.files)
		overlaps := search.overlaps
		if err := search.addPattern(pattern); err != nil {
			return nil, err
		}
		if len(search.files) == earlier && search.overlaps == overlaps {
			return nil, fmt.Errorf("%s: no .hcl or .json file found", pattern)
		}
	}
	return search.files, nil
}

// UnreadFolders returns the folders with config files that FilesBelow finds and Load does not.
func UnreadFolders(patterns []string) []string {
	search := folderSearch{seen: map[string]bool{}}
	read := map[string]bool{}
	for _, pattern := range patterns {
		// The result is only for a warning, and Load reports the errors that matter to it.
		_ = search.addPattern(pattern)
		paths, _ := expandPattern(pattern)
		for _, path := range paths {
			read[canonicalPath(path)] = true
		}
	}
	var folders []string
	for _, path := range search.files {
		if !read[canonicalPath(path)] {
			folders = append(folders, filepath.Dir(path))
		}
	}
	slices.Sort(folders)
	return slices.Compact(folders)
}

type folderSearch struct {
	files []string
	// seen holds the canonical path of each folder so far, so that a loop of symbolic links ends.
	seen map[string]bool
	// overlaps counts the folders that were skipped because they had been seen.
	overlaps int
}

func (s *folderSearch) addPattern(pattern string) error {
	info, err := os.Stat(pattern)
	if err == nil && info.IsDir() {
		return s.addFolder(pattern)
	}
	files, expandErr := expandPattern(pattern)
	s.files = append(s.files, files...)
	if err == nil || expandErr != nil {
		return expandErr
	}
	matches, _ := filepath.Glob(pattern) // expandPattern has checked the syntax
	return s.addFoldersAmong(matches)
}

func (s *folderSearch) addFolder(dir string) error {
	id := canonicalPath(dir)
	if s.seen[id] {
		s.overlaps++
		return nil
	}
	s.seen[id] = true
	if len(s.seen) > maxFolders {
		return fmt.Errorf("%s: one config cannot have more than %d folders", dir, maxFolders)
	}
	paths, err := pathsIn(dir)
	if err != nil {
		return err
	}
	files, err := configFiles(paths)
	if err != nil {
		return err
	}
	s.files = append(s.files, files...)
	return s.addFoldersAmong(paths)
}

func (s *folderSearch) addFoldersAmong(paths []string) error {
	for _, path := range paths {
		if isHidden(filepath.Base(path)) || !isFolder(path) {
			continue
		}
		if err := s.addFolder(path); err != nil {
			return err
		}
	}
	return nil
}

func isFolder(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

func isHidden(name string) bool { return strings.HasPrefix(name, ".") || strings.HasPrefix(name, "#") }
