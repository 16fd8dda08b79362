package logline

import (
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/measure"
	"github.com/authd-proxy/authd/internal/observe/redact"
	"github.com/authd-proxy/authd/internal/observe/traffic"
)

type record = traffic.Record

// field is one value that a line can hold. Exactly one of text, list and plain is set.
type field struct {
	name string
	// text may come from a client, so it is escaped.
	text func(*record) string
	// list is an array in JSON. A template joins its items with commas.
	list func(*record) []string
	// plain appends a value that needs no escaping. quoted says that JSON needs quotes around it.
	plain  func([]byte, *record) []byte
	quoted bool
}

func text(name string, get func(*record) string) field { return field{name: name, text: get} }

func number(name string, get func(*record) int64) field {
	return field{name: name, plain: func(b []byte, r *record) []byte { return strconv.AppendInt(b, get(r), 10) }}
}

func milliseconds(name string, get func(*record) time.Duration) field {
	return field{name: name, plain: func(b []byte, r *record) []byte {
		micro := max(0, get(r).Microseconds())
		b = strconv.AppendInt(b, micro/1000, 10)
		return append(b, '.', byte('0'+micro/100%10), byte('0'+micro/10%10), byte('0'+micro%10))
	}}
}

func startTime(name, layout string) field {
	return field{name: name, quoted: true, plain: func(b []byte, r *record) []byte { return r.Start.UTC().AppendFormat(b, layout) }}
}

// jsonFields are in the order of a JSON line.
var jsonFields = []field{
	startTime("time", "2006-01-02T15:04:05.000Z07:00"),
	text("request_id", func(r *record) string { return r.RequestID }),
	text("listener", func(r *record) string { return r.Listener }),
	{name: "address", quoted: true, plain: func(b []byte, r *record) []byte { return r.Address.WithZone("").AppendTo(b) }},
	text("user", func(r *record) string { return r.Caller.Entity() }),
	text("namespace", func(r *record) string { return r.Namespace }),
	text("method", func(r *record) string { return r.Request.Method }),
	text("host", func(r *record) string { return r.Request.Host }),
	text("path", pathOf),
	text("query", queryOf),
	text("protocol", func(r *record) string { return r.Request.Proto }),
	number("status", func(r *record) int64 { return int64(r.Status) }),
	text("ending", func(r *record) string { return string(r.Ending) }),
	text("route", routeOf),
	text("rule", func(r *record) string { return r.Rule }),
	text("quota", quotaOf),
	text("backend", backendOf),
	text("server", func(r *record) string { return r.Server }),
	number("attempts", func(r *record) int64 { return int64(r.Attempts) }),
	number("bytes_in", func(r *record) int64 { return r.BytesIn }),
	number("bytes_out", func(r *record) int64 { return r.BytesOut }),
	milliseconds("queue_ms", func(r *record) time.Duration { return r.Queue }),
	milliseconds("connect_ms", func(r *record) time.Duration { return r.Connect }),
	milliseconds("response_ms", func(r *record) time.Duration { return r.Response }),
	milliseconds("total_ms", func(r *record) time.Duration { return r.Total }),
	text("auth_error", func(r *record) string { return string(r.AuthError) }),
	text("token_name", tokenNameOf),
	{name: "shadow_refused", list: func(r *record) []string { return r.ShadowRefused }},
	number("cost", func(r *record) int64 { return r.Cost }),
	text("trace_id", func(r *record) string { return r.TraceID }),
}

// callFields follow jsonFields in the line of a call to an LLM API.
var callFields = []field{
	text("model", func(r *record) string { return r.Model }),
	number("input_tokens", func(r *record) int64 { return usageOf(r).InputTokens }),
	number("cached_input_tokens", func(r *record) int64 { return usageOf(r).CachedInputTokens }),
	number("output_tokens", func(r *record) int64 { return usageOf(r).OutputTokens }),
	{name: "spend", plain: appendSpend},
	{name: "usage_estimated", plain: func(b []byte, r *record) []byte { return strconv.AppendBool(b, usageOf(r).Estimated) }},
}

var templateFields = slices.Concat(jsonFields, callFields, []field{
	startTime("time_clf", "02/Jan/2006:15:04:05 -0700"),
	text("uri", func(r *record) string { return strings.TrimSuffix(pathOf(r)+"?"+queryOf(r), "?") }),
})

func usageOf(r *record) traffic.Usage {
	if r.Usage == nil {
		return traffic.Usage{}
	}
	return *r.Usage
}

func appendSpend(b []byte, r *record) []byte {
	return strconv.AppendFloat(b, measure.Of[uint8](measure.Spend).Amount(usageOf(r).Spend), 'f', -1, 64)
}

func tokenNameOf(r *record) string {
	if r.Caller == nil {
		return ""
	}
	return r.Caller.TokenName
}

func routeOf(r *record) string {
	if r.Route == nil {
		return ""
	}
	return r.Route.Name
}

func backendOf(r *record) string {
	if r.Route == nil {
		return ""
	}
	return r.Route.Backend
}

func quotaOf(r *record) string {
	if r.DecidedBy == nil {
		return ""
	}
	return r.DecidedBy.Quota.Name
}

func pathOf(r *record) string {
	path := r.Request.URL.EscapedPath()
	if before, parameters, found := strings.Cut(path, ";"); found {
		// Path parameters may hold a session id, such as Java's jsessionid.
		return before + ";" + maskQuery(r, parameters)
	}
	return path
}

func queryOf(r *record) string { return maskQuery(r, r.Request.URL.RawQuery) }

// hasPolicy reports whether the request was served under a loaded policy. If not, it is unknown which
// arguments and headers carry credentials, so all are masked.
func hasPolicy(r *record) bool { return r.View != nil && r.Ending != traffic.NotReady }

// shortSecrets are further query arguments to mask, which OAuth, signed URLs and login forms use for secrets.
var shortSecrets = []string{"code", "sig", "pass", "pwd"}

func maskQuery(r *record, query string) string {
	if query == "" {
		return ""
	}
	isSecret := func(name string) bool {
		return !hasPolicy(r) || r.IsSecretArgument(name) || slices.Contains(shortSecrets, strings.ToLower(name))
	}
	arguments := strings.Split(redact.Query(query, isSecret, redact.Mask), "&")
	for i, argument := range arguments {
		// A value such as "next" may be a URL with a credential of its own.
		name, value, _ := strings.Cut(argument, "=")
		if decoded, err := url.QueryUnescape(value); err == nil {
			value = decoded
		}
		if _, inner, nested := strings.Cut(value, "?"); nested && redact.Query(inner, isSecret, redact.Mask) != inner {
			arguments[i] = name + "=" + redact.Mask(value)
		}
	}
	return strings.Join(arguments, "&")
}

// maskURL hides the password, and the secret arguments in the query and the fragment, of text that may be a URL.
func maskURL(r *record, text string) string {
	text, fragment, hasFragment := strings.Cut(text, "#")
	text, query, hasQuery := strings.Cut(text, "?")
	if scheme, rest, found := strings.Cut(text, "://"); found {
		authority, _, _ := strings.Cut(rest, "/")
		if at := strings.LastIndexByte(authority, '@'); at >= 0 {
			text = scheme + "://" + redact.Mask("") + rest[at:]
		}
	}
	if hasQuery {
		text += "?" + maskQuery(r, query)
	}
	if hasFragment {
		text += "#" + maskQuery(r, fragment)
	}
	return text
}

func requestHeader(name string) field {
	if name == "Host" {
		return text(name, func(r *record) string { return r.Request.Host })
	}
	return header(name, func(r *record) http.Header { return r.Request.Header })
}

func responseHeader(name string) field {
	return header(name, func(r *record) http.Header { return r.ResponseHeader })
}

func header(name string, from func(*record) http.Header) field {
	return text(name, func(r *record) (joined string) {
		for i, value := range from(r)[name] {
			if !hasPolicy(r) || r.IsSecretHeader(name) {
				return redact.Mask(value)
			}
			if i > 0 {
				joined += ", "
			}
			joined += maskURL(r, value)
			if len(joined) > maxValueSize {
				break
			}
		}
		return joined
	})
}
