# JWTs from an OpenID Connect issuer, and from a service that signs with a shared secret.

namespace "acme" {}
namespace "acme/eng" {}

auth "jwt" "corp" {
  algorithms         = ["RS256", "ES256"]
  oidc_discovery_url = "https://id.example.com"
  audience           = ["api"]
  leeway             = "30s"
  match_claims       = { email_verified = "true" }

  namespace       = "acme"
  namespace_claim = "tenant"
  roles_claim     = "realm_access.roles"
  allowed_roles   = ["gold", "silver"]
}

auth "jwt" "jobs" {
  algorithms = ["HS256"]
  secret     = env("JOBS_SECRET")
  issuer     = "scheduler"
  namespace  = "acme"
  roles      = ["batch"]
}

route "api" {
  namespace       = "acme"
  url             = "http://127.0.0.1:9000"
  request_headers = { "X-User" = "{{user}}", "X-Email" = "{{claim:email}}" }
  auth {
    methods         = ["corp", "jobs"]
    allow_preflight = true
  }
}
