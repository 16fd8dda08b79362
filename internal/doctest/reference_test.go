package doctest

import (
	"fmt"
	"maps"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/testutil"
)

// blockDoc says where the fields of one block are listed.
type blockDoc struct {
	// page is a file in website/docs/reference.
	page string
	// headings name the sections whose field tables, taken together, list exactly the block's fields.
	// A section ends at the next heading of any level.
	headings []string
}

func documentedIn(page string, headings ...string) blockDoc { return blockDoc{page, headings} }

// blockDocs is keyed by a kind, or by "node" for the node settings, followed by the names of nested blocks.
// A block that can stand in several places, such as ip_filter, needs an entry for only one of them.
var blockDocs = map[string]blockDoc{
	"node":                          documentedIn("config.md", "Node settings"),
	"node.admin":                    documentedIn("config.md", "`admin`"),
	"node.admin.tls":                documentedIn("config.md", "TLS on the admin port"),
	"node.cluster":                  documentedIn("config.md", "`cluster`"),
	"node.encryption":               documentedIn("config.md", "`encryption`"),
	"node.replication":              documentedIn("config.md", "`replication`"),
	"node.listener":                 documentedIn("listeners.md", "Fields", "The client's address", "Connections", "Sizes and timeouts", "TCP mode"),
	"node.listener.tls":             documentedIn("listeners.md", "TLS"),
	"node.listener.tls.certificate": documentedIn("listeners.md", "Several certificates"),
	"node.listener.tls.acme":        documentedIn("listeners.md", "ACME"),
	"node.audit":                    documentedIn("audit.md", "Devices"),
	"node.audit.tls":                documentedIn("audit.md", "TLS"),
	"node.access_log":               documentedIn("access-log.md", "Settings"),
	"node.access_log.syslog":        documentedIn("access-log.md", "Syslog"),
	"node.access_log.syslog.tls":    documentedIn("access-log.md", "Syslog over TLS"),
	"node.tracing":                  documentedIn("tracing.md", "Settings"),
	"node.tracing.tls":              documentedIn("tracing.md", "TLS"),

	"any":       documentedIn("config.md", "Fields of every object"),
	"namespace": documentedIn("config.md", "`namespace`"),

	"quota/rate-limit":  documentedIn("quotas.md", "Selectors", "Grouping and enforcement", "`quota \"rate-limit\"`"),
	"quota/concurrency": documentedIn("quotas.md", "Selectors", "Grouping and enforcement", "`quota \"concurrency\"`"),
	"quota/lease-count": documentedIn("quotas.md", "Selectors", "`quota \"lease-count\"`"),
	"quota_override":    documentedIn("overrides.md", "Fields"),
	"quota_config":      documentedIn("quotas.md", "`quota_config`"),

	"quota/rate-limit.descriptor": documentedIn("decisions.md", "Descriptors"),
	"quota/concurrency.adaptive":  documentedIn("quotas.md", "`adaptive`"),

	"user":       documentedIn("users.md", "Fields", "Credentials", "A user's own routes"),
	"user.token": documentedIn("users.md", "Named tokens"),
	"user.mtls":  documentedIn("authentication.md", "Client certificates"),

	"route":           documentedIn("routes.md", "Fields", "Forwarding"),
	"route.match":     documentedIn("routes.md", "Matching requests"),
	"route.ip_filter": documentedIn("routes.md", "Addresses"),
	"route.cors":      documentedIn("routes.md", "Pages on other origins"),
	"route.auth":      documentedIn("authentication.md", "On a route"),

	"proxy_config":             documentedIn("routes.md", "Settings for all routes"),
	"proxy_config.compression": documentedIn("responses.md", "Compression"),
	"proxy_config.error_page":  documentedIn("responses.md", "Error pages"),
	"proxy_config.request_id":  documentedIn("responses.md", "Request ids"),

	"backend":                   documentedIn("backends.md", "Servers", "Balancing", "Retries", "Health", "Timeouts and connections", "Discovery"),
	"backend.server":            documentedIn("backends.md", "`server`"),
	"backend.sticky_cookie":     documentedIn("backends.md", "Sticky sessions"),
	"backend.health_check":      documentedIn("backends.md", "Active health checks"),
	"backend.health_check.step": documentedIn("backends.md", "Scripted checks"),
	"backend.agent_check":       documentedIn("backends.md", "Agent checks"),
	"backend.stick_table":       documentedIn("backends.md", "Stick tables"),
	"backend.tls":               documentedIn("backends.md", "TLS"),

	"auth/api_key":            documentedIn("authentication.md", "API keys"),
	"auth/api_key.credential": documentedIn("authentication.md", "`credential`"),
	"auth/jwt":                documentedIn("authentication.md", "Providers", "JWT", "Signing keys from a URL", "Claims"),
	"auth/oauth":              documentedIn("authentication.md", "Providers", "OAuth", "Signing keys from a URL", "Claims"),
	"auth/external":           documentedIn("authentication.md", "Providers", "External services"),

	"rule": documentedIn("rules.md", "Fields", "Actions"),
	"list": documentedIn("rules.md", "Lists and maps", "Entries that expire"),
	"map":  documentedIn("rules.md", "Lists and maps"),

	"model": documentedIn("llm.md", "`model`"),
}

// TestEveryFieldHasAnEntry compares each block with its field tables in both directions.
// Because a row for a field that the block lacks fails too, no row can be there in advance to excuse a new field.
func TestEveryFieldHasAnEntry(t *testing.T) {
	blocks := configBlocks()
	for path, doc := range blockDocs {
		block, exists := blocks[path]
		if !exists {
			t.Errorf("blockDocs names %s, which is not a block", path)
			continue
		}
		fields, listed := hclFields(block), doc.listedFields(t)
		for _, name := range fields {
			if !slices.Contains(listed, name) {
				t.Errorf("%s.%s has no row in a \"| Field |\" table of %s", path, name, doc)
			}
		}
		for _, name := range listed {
			if !slices.Contains(fields, name) {
				t.Errorf("%s has no field %s, but it is listed in %s", path, name, doc)
			}
		}
	}
}

func TestEveryBlockHasAReferencePage(t *testing.T) {
	blocks := configBlocks()
	documented := map[reflect.Type]bool{}
	for path := range blockDocs {
		documented[blocks[path]] = true
	}
	for _, path := range slices.Sorted(maps.Keys(blocks)) {
		if !documented[blocks[path]] {
			t.Errorf("the block %s has no reference page: describe it, and add it to blockDocs", path)
		}
	}
}

// configBlocks returns the struct type of each block that a config file can hold, keyed as blockDocs is.
func configBlocks() map[string]reflect.Type {
	blocks := map[string]reflect.Type{}
	var add func(path string, block reflect.Type)
	add = func(path string, block reflect.Type) {
		blocks[path] = block
		for _, spec := range schema.Specs(block) {
			if spec.Block != "" {
				add(path+"."+spec.Block, spec.Type)
			}
		}
	}
	add("any", metaType)
	add("node", reflect.TypeFor[settings.Node]())
	for _, info := range policy.Kinds() {
		if info.Block != "" {
			add(string(info.Kind), reflect.TypeOf(info.New()).Elem())
		}
	}
	return blocks
}

var metaType = reflect.TypeFor[policy.Meta]()

// hclFields returns the names that can be written inside a block. A label stands outside it.
// The fields that every object has are listed once, and not with each block.
func hclFields(block reflect.Type) (names []string) {
	_, hasMeta := block.FieldByName(metaType.Name())
	for _, spec := range schema.Specs(block) {
		switch {
		case hasMeta && slices.Contains(hclFields(metaType), spec.Name):
		case spec.Block != "":
			names = append(names, spec.Block)
		case !spec.Label:
			names = append(names, spec.Name)
		}
	}
	return names
}

var (
	fieldTable      = regexp.MustCompile(`(?m)^\| Field \|.*\n((?:\|.*\n)+)`)
	firstCell       = regexp.MustCompile(`(?m)^\|[^|]*`)
	backquotedField = regexp.MustCompile("`(\\w+)`")
	headingMarks    = regexp.MustCompile(`(?m)^#+ `)
)

func (d blockDoc) String() string {
	return fmt.Sprintf("reference/%s, under %s", d.page, strings.Join(d.headings, " or "))
}

// listedFields returns the names in the first column of the field tables in d's sections.
func (d blockDoc) listedFields(t *testing.T) (names []string) {
	t.Helper()
	page, err := os.ReadFile(manual + "/reference/" + d.page)
	testutil.Must(t, err)
	sections := map[string]string{}
	for _, section := range headingMarks.Split(prose(string(page)), -1) {
		title, body, _ := strings.Cut(section, "\n")
		sections[title] = body
	}
	for _, title := range d.headings {
		tables := fieldTable.FindAllStringSubmatch(sections[title], -1)
		if len(tables) == 0 {
			t.Errorf("reference/%s has no \"| Field |\" table under the heading %s", d.page, title)
		}
		for _, table := range tables {
			firstColumn := strings.Join(firstCell.FindAllString(table[1], -1), "")
			for _, match := range backquotedField.FindAllStringSubmatch(firstColumn, -1) {
				names = append(names, match[1])
			}
		}
	}
	return names
}
