package config

import (
	"fmt"
	"reflect"
	"regexp"
	"strings"

	"github.com/hashicorp/hcl/v2"

	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/textfile"
)

// Input is the text of a file, a variable or standard input, given as the value of a field.
type Input struct {
	// Name is what an error calls the input.
	Name string
	Text string
}

// IsEmpty reports whether the input holds nothing but white space.
func (in Input) IsEmpty() bool { return strings.TrimSpace(in.Text) == "" }

// Warning returns a doubt about the input as the value of a field of the type t, or "". White space around a secret
// is kept, since it may be part of it, but is more often an editor's.
func (in Input) Warning(t reflect.Type) string {
	t = dereference(t)
	isSecret := t != nil && t.Implements(reflect.TypeFor[schema.Sensitive]())
	if !isSecret || in.IsEmpty() || strings.TrimSpace(in.Text) == in.Text || strings.Contains(in.Text, "-----BEGIN ") {
		return ""
	}
	return in.Name + " starts or ends with white space, which counts as part of the secret"
}

// List reads the input as a list: one entry on each line, or a JSON array. It refuses an input with no entry,
// because a failed download or export leaves one, and many empty lists mean "everyone".
func (in Input) List() (schema.Value, error) {
	if startsLikeJSON.MatchString(in.Text) {
		return in.jsonList()
	}
	entries, err := textfile.Entries(in.Text)
	switch {
	case err != nil:
		return schema.Value{}, fmt.Errorf("%s: %w", in.Name, err)
	case in.IsEmpty():
		return schema.Value{}, fmt.Errorf("%s is empty; if the list is meant to be empty, write []", in.Name)
	case len(entries) == 0:
		return schema.Value{}, fmt.Errorf("%s is empty but for comments; if the list is meant to be empty, write []", in.Name)
	}
	list := schema.Value{Kind: schema.List, Items: make([]schema.Value, len(entries))}
	for i, entry := range entries {
		at := &hcl.Range{Filename: in.Name, Start: hcl.Pos{Line: entry.Line}}
		list.Items[i] = schema.Value{Kind: schema.Text, Text: entry.Text, At: at}
	}
	return list, nil
}

// startsLikeJSON matches an array of strings or numbers, but neither [::1]:53 nor a pattern such as [0-9]+.
var startsLikeJSON = regexp.MustCompile(`^\s*\[(\s*["“'\]]|[ \t]*\n|[\s\d,]+\]\s*$)`)

func (in Input) jsonList() (schema.Value, error) {
	if strings.Count(in.Text, ",")+strings.Count(in.Text, "[") > textfile.MaxEntries {
		return schema.Value{}, fmt.Errorf("%s: a list file cannot hold more than %d entries", in.Name, textfile.MaxEntries)
	}
	list, err := schema.ParseJSON([]byte(in.Text))
	if err != nil {
		return list, fmt.Errorf(`%s starts like JSON, as in ["a", "b"], but is not: %w`, in.Name, err)
	}
	return list, nil
}

// IsList reports whether a field of the type t, which may be nil, is a list of single values.
func IsList(t reflect.Type) bool {
	t = dereference(t)
	if t == nil || t.Kind() != reflect.Slice || isParser(t) {
		return false
	}
	return t.Elem().Kind() != reflect.Struct || isParser(t.Elem())
}

func isParser(t reflect.Type) bool {
	return reflect.PointerTo(t).Implements(reflect.TypeFor[schema.Parser]())
}

func dereference(t reflect.Type) reflect.Type {
	for t != nil && t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	return t
}

// elementOf returns the type of the parts of a list or a map, and any other type as it is.
func elementOf(t reflect.Type) reflect.Type {
	t = dereference(t)
	if t.Kind() == reflect.Slice || t.Kind() == reflect.Map {
		return dereference(t.Elem())
	}
	return t
}

func wordSet(words string) map[string]bool {
	set := map[string]bool{}
	for word := range strings.FieldsSeq(words) {
		set[word] = true
	}
	return set
}

// harmlessFields are the fields of the policy that admit nobody more when they are empty. Most others do: an empty
// issuer, namespace or path_prefix matches every one, and an empty "required" is false. So a new field counts as a
// guard until it is listed here.
var harmlessFields = wordSet(`
	custom_metadata metric_labels anonymous_metric_labels request_headers response_headers message body content_type
	balance protocol proxy_protocol hash_on backup all_backups discover_ips discovery_interval dns_servers slow_start host when_all_ejected
	connect_timeout response_timeout idle_timeout tunnel_timeout read_timeout timeout queue_timeout fail_timeout
	retry_non_idempotent retry_status_codes fail_status_codes merge_query_args keep_original_host rewrite_location gzip
	forward_credentials dump_request_on_errors enable_rate_limit_audit_logging enable_rate_limit_response_headers
	fail_open shadow passwordless insecure_skip_verify allow_missing_exp allow_preflight ignore_invalid_credentials use_proxy
	alert_at refund_on
	connect_retries connect_retry_delay on_marked_down
	fair_by priorities min_concurrent
	cache_ttl jwks_refresh_interval leeway time_zone absolute_rate_limit_exempt_paths rate_limit_exempt_paths`)

// guardSettings are the node settings that check less when they are empty. Most others only take their defaults.
var guardSettings = wordSet(`
	events primary
	allow deny namespace root_token key socket_mode on_full cert_file key_file ca_file server_name
	client_ca_file client_crl_file client_auth client_system_cas cert_dir strict_sni sni_backends min_version cipher_suites`)

// MayBeEmpty reports whether an empty input is harmless in this field of the policy.
func MayBeEmpty(field string) bool { return harmlessFields[field] }

// inputRead is one call of env() or file().
type inputRead struct {
	Input
	isFile bool
	// optional says that the call gave an empty default, so its author expects an empty value.
	optional bool
}

// fromInputs returns the value of a field whose expression gave text by reading r.reads.
func (r *reader) fromInputs(value schema.Value, f field) schema.Value {
	last := r.reads[len(r.reads)-1]
	if value.Text == last.Text && f.takesEntries(last) {
		list, err := last.List()
		if err == nil {
			list.At = value.At
			r.values += len(list.Items)
			return list
		}
		r.objectToInput(value.At, f, err)
		return value
	}
	if warning := last.Warning(f.t); warning != "" && value.Text == last.Text {
		r.warn(value.At, "%s: %s", f.name, warning)
	}
	for _, read := range r.reads {
		if read.IsEmpty() && !read.optional && r.guards(f) {
			remedy := `give env() the default ""`
			if read.isFile {
				remedy = "leave the field out"
			}
			r.objectToInput(value.At, f, fmt.Errorf("%s is empty; if that is meant, %s", read.Name, remedy))
			break
		}
	}
	return value
}

// takesEntries reports whether read is a list of entries for f, and not a single value.
func (f field) takesEntries(read inputRead) bool {
	severalLines := strings.ContainsAny(strings.TrimSpace(read.Text), "\r\n")
	if f.inList {
		// A key may be several lines of base64, so [file("key")] stays one key.
		return severalLines && f.t != reflect.TypeFor[schema.Secret]()
	}
	return IsList(f.t) && (read.isFile || severalLines)
}

func (r *reader) guards(f field) bool {
	if r.inPolicy {
		return !harmlessFields[f.name]
	}
	return guardSettings[f.name]
}

// objectToInput fails outright for a node setting that guards. Nothing records what such a setting was before, so
// a start could not tell an input that has just become empty from one that always was.
func (r *reader) objectToInput(at *hcl.Range, f field, err error) {
	if !r.inPolicy && r.guards(f) {
		r.fail(at, "%s: %v", f.name, err)
		return
	}
	r.object(at, "%s: %v", f.name, err)
}
