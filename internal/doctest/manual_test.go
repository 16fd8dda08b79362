package doctest

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const (
	root   = "../.."
	manual = root + "/website/docs"
)

// filesUnder returns the text of each file with this extension, by path.
func filesUnder(t *testing.T, folder, extension string) map[string]string {
	t.Helper()
	texts := map[string]string{}
	err := filepath.WalkDir(folder, func(path string, _ fs.DirEntry, err error) error {
		if err == nil && filepath.Ext(path) == extension {
			var data []byte
			data, err = os.ReadFile(path)
			texts[path] = string(data)
		}
		return err
	})
	if err != nil || len(texts) == 0 {
		t.Fatalf("found %d files under %s: %v", len(texts), folder, err)
	}
	return texts
}

func pages(t *testing.T) map[string]string {
	all := filesUnder(t, manual, ".md")
	all[root+"/README.md"] = filesUnder(t, root+"/README.md", ".md")[root+"/README.md"]
	return all
}

var (
	fenced  = regexp.MustCompile("(?ms)^ *```(\\w*)\n(.*?)^ *```")
	link    = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	heading = regexp.MustCompile(`(?m)^#+ (.*)$`)
	notSlug = regexp.MustCompile(`[^\p{L}\p{N}_ -]`)
)

func prose(page string) string { return fenced.ReplaceAllString(page, "") }

func anchors(page string) (slugs []string) {
	for _, match := range heading.FindAllStringSubmatch(prose(page), -1) {
		slugs = append(slugs, strings.ReplaceAll(notSlug.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-"))
	}
	return slugs
}

func TestLinksLeadSomewhere(t *testing.T) {
	all := pages(t)
	for path, page := range all {
		for _, match := range link.FindAllStringSubmatch(prose(page), -1) {
			if strings.Contains(match[1], "://") {
				continue
			}
			file, anchor, _ := strings.Cut(match[1], "#")
			target := path
			if file != "" {
				target = filepath.Join(filepath.Dir(path), file)
			}
			if _, err := os.Stat(target); err != nil || (anchor != "" && !slices.Contains(anchors(all[target]), anchor)) {
				t.Errorf("%s: the link %s leads nowhere", path, match[1])
			}
		}
	}
}

func TestTheReadmeListsEveryPage(t *testing.T) {
	all := pages(t)
	for path := range filesUnder(t, manual, ".md") {
		if name := strings.TrimPrefix(path, root+"/"); filepath.Base(path) != "index.md" && !strings.Contains(all[root+"/README.md"], "("+name+")") {
			t.Errorf("the README has no link to %s", name)
		}
	}
}
