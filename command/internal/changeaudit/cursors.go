package changeaudit

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/policy"
)

const (
	cursorFile = "revisions.json"
	// maxCursors lets a node start several times in a row without catching up, and still know its earlier processes.
	maxCursors = 16
	// cursorFileSize has room for them all. The file never changes its size, so one write replaces it whole.
	cursorFileSize = 2048
)

// cursor is the last revision of one process that has its audit entries.
type cursor struct {
	Process  string `json:"process"`
	Revision uint64 `json:"revision"`
}

// cursors has one cursor for each of the node's last processes, oldest first.
type cursors struct {
	path   string
	list   []cursor
	logger hclog.Logger
}

// readCursors returns the stored cursors, and a new one for process.
func readCursors(dir, process string, logger hclog.Logger) *cursors {
	c := &cursors{path: filepath.Join(dir, cursorFile), logger: logger}
	data, err := os.ReadFile(c.path)
	if err == nil {
		err = json.Unmarshal(data, &c.list)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		logger.Warn("cannot tell which changes were audited before this start; the last ones may lack their entries", "path", c.path, "error", err)
		c.list = nil
	}
	c.list = append(c.list[max(0, len(c.list)-maxCursors+1):], cursor{Process: process})
	return c
}

func (c *cursors) find(revision *policy.Revision) int {
	return slices.IndexFunc(c.list, func(known cursor) bool { return revision.Origin.IsFrom(known.Process) })
}

// isDue reports whether this node wrote the revision, and has not recorded it.
func (c *cursors) isDue(revision *policy.Revision) bool {
	i := c.find(revision)
	return i >= 0 && revision.Number > c.list[i].Revision
}

func (c *cursors) advance(revision *policy.Revision) {
	if revision.Number > 0 {
		c.list[c.find(revision)].Revision = revision.Number
	}
}

// save does not wait for the disk, which would slow every write. A cursor that a power cut sets back only repeats entries.
func (c *cursors) save() {
	if err := c.write(); err != nil {
		c.logger.Warn("cannot store which changes are audited; the next start may repeat their entries", "error", err)
	}
}

func (c *cursors) write() error {
	data, err := json.Marshal(c.list)
	if err != nil {
		return err
	}
	file, err := os.OpenFile(c.path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(file, "%-*s", cursorFileSize, data)
	return errors.Join(err, file.Close())
}
