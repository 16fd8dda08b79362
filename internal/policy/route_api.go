package policy

import (
	"strings"

	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/quota"
)

// API is the protocol of a route's backend, where authd knows more of it than HTTP.
type API string

// APIVault is HashiCorp Vault's. All the others are LLM APIs.
const APIVault API = "vault"

// Choices implements schema.Enum.
func (API) Choices() []string {
	return []string{"openai", "anthropic", "gemini", "ollama", string(APIVault)}
}

func (a API) isLLM() bool { return a != "" && a != APIVault }

func (r *Route) validateAPI() error {
	switch {
	case r.DefaultOutputTokens == nil:
		return nil
	case !r.API.isLLM():
		return schema.Errorf("default_output_tokens", `needs api = "openai", "anthropic", "gemini" or "ollama"`)
	case *r.DefaultOutputTokens == 0:
		return schema.Errorf("default_output_tokens", "must be at least 1")
	}
	return nil
}

// QuotaPath returns a request's cleaned and decoded path as quotas see it. r may be nil. In front of Vault,
// that is what Vault's own quotas see: the path that Vault gets, without its "/v1".
func (r *Route) QuotaPath(path string) string {
	if r == nil || r.API != APIVault {
		return path
	}
	for i := uint8(0); r.StripPrefixParts != nil && i < *r.StripPrefixParts; i++ {
		_, path, _ = strings.Cut(strings.TrimPrefix(path, "/"), "/")
		path = "/" + path
	}
	if rest, found := strings.CutPrefix(path, "/v1"); found && rest == "" {
		return "/"
	} else if found && rest[0] == '/' {
		return rest
	}
	return path
}

// quotaPrefix returns the route's path_prefix as a quota's path would spell it, without a final slash.
func (r *Route) quotaPrefix() string {
	return strings.TrimSuffix(quota.RelativePath(r.QuotaPath(r.Match.PathPrefix), r.Namespace), "/")
}
