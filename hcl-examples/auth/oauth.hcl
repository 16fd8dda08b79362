# Opaque access tokens, checked by introspection. Methods other than GET and HEAD need the "write" scope.

auth "oauth" "tokens" {
  introspection_url = "https://id.example.com/oauth/introspect"
  client_id         = "gateway"
  client_secret     = env("OAUTH_CLIENT_SECRET")
  audience          = ["api"]
  scopes            = ["read"]
  cache_ttl         = "1m"
}

route "read" {
  match { methods = ["GET", "HEAD"] }
  url = "http://127.0.0.1:9000"
  auth { methods = ["tokens"] }
}

route "write" {
  url = "http://127.0.0.1:9000"
  auth {
    methods = ["tokens"]
    scopes  = ["write"]
  }
}
