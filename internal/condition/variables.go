package condition

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"github.com/expr-lang/expr/ast"

	"github.com/authd-proxy/authd/internal/feature"
)

// Input is what an expression sees. The fields of later stages may be zero.
type Input struct {
	Request *http.Request
	// Path is cleaned and decoded, and RawPath is cleaned and keeps its escapes.
	Path, RawPath string
	// FoldedPath is Path after pathcase.Fold. It is empty unless paths are compared in any letter case.
	FoldedPath string
	// Host is in lower case, with no port.
	Host      string
	Address   netip.Addr
	Listener  string
	RequestID string
	Tables    Tables
	Quotas    QuotaReader

	User, Provider, Namespace string
	Roles                     []string
	Claims                    map[string][]string
	Route                     string
	// Model is the one that a call to an LLM API names.
	Model string

	Status         int
	ResponseHeader http.Header
	Message        string
	// Quota names the quota that refused the request, if one did.
	Quota string
}

type variable struct {
	// level is the feature level of the variable. Zero is the first.
	level feature.Level
	stage Stage
	link  func(l *linker, node *ast.Node, name string)
}

// newVariable returns a variable that is available from stage on. Reading it is charged by its size.
func newVariable[T string | []string | int | bool](stage Stage, get func(*Input) T) variable {
	return variable{stage: stage, link: func(l *linker, node *ast.Node, name string) {
		replace(l, node, name, func(r *run, _ []any) (T, error) {
			value := get(r.Input)
			switch sized := any(value).(type) {
			case string:
				return value, r.charge(len(sized))
			case []string:
				return value, r.charge(sizeOf(sized))
			}
			return value, nil
		})
	}}
}

func (v variable) atLevel(level feature.Level) variable {
	v.level = level
	return v
}

func sizeOf(values []string) int {
	size := len(values)
	for _, value := range values {
		size += len(value)
	}
	return size
}

func ofTLS(get func(*tls.ConnectionState) string) variable {
	return newVariable(Arrived, func(in *Input) string {
		if in.Request.TLS == nil {
			return ""
		}
		return get(in.Request.TLS)
	})
}

// ofCertificate returns a variable of the client's certificate. It is empty unless the listener verified the
// certificate, since a client can put anything in an unverified one.
func ofCertificate[T string | []string | bool](get func(*x509.Certificate) T) variable {
	return newVariable(Arrived, func(in *Input) (value T) {
		if state := in.Request.TLS; state != nil && len(state.VerifiedChains) > 0 {
			value = get(state.VerifiedChains[0][0])
		}
		return value
	})
}

var variables = map[string]variable{
	"method":         newVariable(Arrived, func(in *Input) string { return in.Request.Method }),
	"scheme":         newVariable(Arrived, (*Input).scheme),
	"protocol":       newVariable(Arrived, func(in *Input) string { return in.Request.Proto }),
	"host":           newVariable(Arrived, func(in *Input) string { return in.Host }),
	"path":           newVariable(Arrived, func(in *Input) string { return in.Path }),
	"raw_path":       newVariable(Arrived, func(in *Input) string { return in.RawPath }),
	"raw_query":      newVariable(Arrived, func(in *Input) string { return in.Request.URL.RawQuery }),
	"uri":            newVariable(Arrived, (*Input).uri),
	"content_length": newVariable(Arrived, func(in *Input) int { return int(in.Request.ContentLength) }),
	"address":        newVariable(Arrived, func(in *Input) string { return in.Address.String() }),
	"listener":       newVariable(Arrived, func(in *Input) string { return in.Listener }),
	"request_id":     newVariable(Arrived, func(in *Input) string { return in.RequestID }),

	"tls.enabled":     newVariable(Arrived, func(in *Input) bool { return in.Request.TLS != nil }),
	"tls.version":     ofTLS(func(s *tls.ConnectionState) string { return strings.TrimPrefix(tls.VersionName(s.Version), "TLS ") }),
	"tls.cipher":      ofTLS(func(s *tls.ConnectionState) string { return tls.CipherSuiteName(s.CipherSuite) }),
	"tls.server_name": ofTLS(func(s *tls.ConnectionState) string { return strings.ToLower(s.ServerName) }),

	"cert.verified":             ofCertificate(func(*x509.Certificate) bool { return true }),
	"cert.subject":              ofCertificate(func(c *x509.Certificate) string { return c.Subject.String() }),
	"cert.issuer":               ofCertificate(func(c *x509.Certificate) string { return c.Issuer.String() }),
	"cert.common_name":          ofCertificate(func(c *x509.Certificate) string { return c.Subject.CommonName }),
	"cert.organizations":        ofCertificate(func(c *x509.Certificate) []string { return c.Subject.Organization }),
	"cert.organizational_units": ofCertificate(func(c *x509.Certificate) []string { return c.Subject.OrganizationalUnit }),
	"cert.dns_names":            ofCertificate(func(c *x509.Certificate) []string { return c.DNSNames }),
	"cert.emails":               ofCertificate(func(c *x509.Certificate) []string { return c.EmailAddresses }),
	"cert.uris":                 ofCertificate(urisOf),
	"cert.serial":               ofCertificate(func(c *x509.Certificate) string { return c.SerialNumber.Text(16) }),
	"cert.fingerprint":          ofCertificate(fingerprintOf),

	"authenticated": newVariable(Identified, func(in *Input) bool { return in.User != "" }),
	"user":          newVariable(Identified, func(in *Input) string { return in.User }),
	"namespace":     newVariable(Identified, func(in *Input) string { return in.Namespace }),
	"roles":         newVariable(Identified, func(in *Input) []string { return in.Roles }),
	"provider":      newVariable(Authorised, func(in *Input) string { return in.Provider }),
	"route":         newVariable(Authorised, func(in *Input) string { return in.Route }),
	"model":         newVariable(Authorised, func(in *Input) string { return in.Model }).atLevel(2),
	"status":        newVariable(Answered, func(in *Input) int { return in.Status }),
	"message":       newVariable(Refused, func(in *Input) string { return in.Message }),
	"quota":         newVariable(Refused, func(in *Input) string { return in.Quota }).atLevel(2),
}

func (in *Input) scheme() string {
	if in.Request.TLS != nil {
		return "https"
	}
	return "http"
}

func (in *Input) uri() string {
	if query := in.Request.URL.RawQuery; query != "" {
		return in.RawPath + "?" + query
	}
	return in.RawPath
}

func urisOf(c *x509.Certificate) (uris []string) {
	for _, uri := range c.URIs {
		uris = append(uris, uri.String())
	}
	return uris
}

func fingerprintOf(c *x509.Certificate) string {
	sum := sha256.Sum256(c.Raw)
	return hex.EncodeToString(sum[:])
}

// dictionary is a part of the request in which a name may have several values.
type dictionary struct {
	stage Stage
	// values also returns how many bytes it searched.
	values func(in *Input, name string) ([]string, int)
	// separator joins the values where one string is expected. If it is empty, only the first value is used.
	separator string
}

func (d dictionary) read(r *run, name string) ([]string, error) {
	values, searched := d.values(r.Input, name)
	return values, r.charge(searched + sizeOf(values))
}

var dictionaries = map[string]dictionary{
	"headers":          {Arrived, (*Input).header, ", "},
	"query":            {Arrived, (*Input).argument, ""},
	"cookies":          {Arrived, (*Input).cookie, ""},
	"claims":           {Authorised, func(in *Input, name string) ([]string, int) { return in.Claims[name], 0 }, ","},
	"response_headers": {Answered, func(in *Input, name string) ([]string, int) { return in.ResponseHeader.Values(name), 0 }, ", "},
}

func (in *Input) header(name string) ([]string, int) {
	if strings.EqualFold(name, "Host") {
		return []string{in.Request.Host}, 0
	}
	return in.Request.Header.Values(name), 0
}

// argument returns the values of a query argument. It keeps those that url.ParseQuery would drop as malformed,
// because a backend may accept them and a rule must see them too.
func (in *Input) argument(name string) (values []string, searched int) {
	unescape := func(text string) string {
		if decoded, err := url.QueryUnescape(text); err == nil {
			return decoded
		}
		return text
	}
	for argument := range strings.SplitSeq(in.Request.URL.RawQuery, "&") {
		if key, value, _ := strings.Cut(argument, "="); argument != "" && unescape(key) == name {
			values = append(values, unescape(value))
		}
	}
	return values, len(in.Request.URL.RawQuery)
}

// cookie returns the values of a cookie. Like argument, it keeps those that net/http would drop as malformed.
func (in *Input) cookie(name string) (values []string, searched int) {
	lines := in.Request.Header["Cookie"]
	for _, line := range lines {
		for pair := range strings.SplitSeq(line, ";") {
			if key, value, _ := strings.Cut(pair, "="); strings.TrimSpace(key) == name {
				values = append(values, strings.Trim(strings.TrimSpace(value), `"`))
			}
		}
	}
	return values, sizeOf(lines)
}
