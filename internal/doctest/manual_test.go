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
func filesUnder(t *testing.T, dir, extension string) map[string]string {
	t.Helper()
	texts := map[string]string{}
	err := filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		if err == nil && filepath.Ext(path) == extension {
			var data []byte
			data, err = os.ReadFile(path)
			texts[path] = string(data)
		}
		return err
	})
	if err != nil || len(texts) == 0 {
		t.Fatalf("found %d files under %s: %v", len(texts), dir, err)
	}
	return texts
}

func pages(t *testing.T) map[string]string {
	all := filesUnder(t, manual, ".md")
	all[root+"/README.md"] = filesUnder(t, root+"/README.md", ".md")[root+"/README.md"]
	return all
}

var (
	indexRow = regexp.MustCompile(`(?m)^\| \[.+?\]\((.+?\.md)\)`)
	goTest   = regexp.MustCompile(`\bgo\s+test\b`)
	fenced   = regexp.MustCompile("(?ms)^ *```(\\w*)\n(.*?)^ *```")
	link     = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	heading  = regexp.MustCompile(`(?m)^#+ (.*)$`)
	notSlug  = regexp.MustCompile(`[^\p{L}\p{N}_ -]`)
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

// The site's sidebar is made from the headings and table rows of index.md.
func TestTheIndexListsEveryPageUnderItsGroup(t *testing.T) {
	groups := indexGroups(pages(t)[manual+"/index.md"])
	for path := range filesUnder(t, manual, ".md") {
		name := strings.TrimPrefix(path, manual+"/")
		if name == "index.md" {
			continue
		}
		want := []string{filepath.Dir(name)}
		if !slices.Equal(groups[name], want) {
			t.Errorf("index.md lists %s under %q, want %q", name, groups[name], want)
		}
	}
}

// indexGroups returns, for each page that has a row in the index, the lower-case headings above its rows.
func indexGroups(index string) map[string][]string {
	groups := map[string][]string{}
	for _, section := range strings.Split(index, "\n## ")[1:] {
		title, body, _ := strings.Cut(section, "\n")
		for _, match := range indexRow.FindAllStringSubmatch(body, -1) {
			groups[match[1]] = append(groups[match[1]], strings.ToLower(title))
		}
	}
	return groups
}

func TestTheReadmeLinksToEveryGroup(t *testing.T) {
	all := pages(t)
	for _, group := range anchors(all[manual+"/index.md"])[1:] {
		if !strings.Contains(all[root+"/README.md"], "(website/docs/index.md#"+group+")") {
			t.Errorf("the README has no link to the group %s", group)
		}
	}
}

func TestOnlyContributingMentionsGoTest(t *testing.T) {
	for path, page := range pages(t) {
		if path != manual+"/internals/contributing.md" && goTest.MatchString(page) {
			t.Errorf("%s mentions go test; commands for contributors belong in contributing.md", path)
		}
	}
}
