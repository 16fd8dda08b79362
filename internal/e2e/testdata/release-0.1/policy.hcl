
namespace "acme" {}
namespace "acme/eng" {}
backend "api" { urls = ["http://127.0.0.1:9"] }
route "all" {
  backend         = "api"
  request_headers = { "X-Caller" = "{{user}}", "Authorization" = "Bearer backend-secret" }
  auth { methods = ["basic", "bearer", "partners", "corp"] }
}
route "oauth" {
  match { path_prefix = "/oauth/" }
  backend = "api"
  auth { methods = ["tokens"] }
}
route "sso" {
  match { path_prefix = "/sso/" }
  backend = "api"
  auth { external = "sso" }
}
user "alice" {
  namespace = "acme/eng"
  roles     = ["gold"]
  password  = "alice-password"
}
user "bob" { tokens = ["bob-token"] }
list "banned" {
  match   = "ip"
  entries = ["198.51.100.0/24"]
}
map "tiers" { entries = { alice = "gold" } }
rule "tier" {
  action  = "set_header"
  headers = { "X-Tier" = "{{maps.tiers[user]}}" }
}
rule "banned" {
  when   = "address in lists.banned"
  action = "deny"
}
auth "api_key" "partners" {
  sources = ["header:X-Partner-Key"]
  credential "northwind" { key = "northwind-key" }
}
auth "jwt" "corp" {
  algorithms = ["HS256"]
  secret     = "a secret of the sample that is at least 32 bytes long"
  audience   = ["api"]
}
auth "oauth" "tokens" {
  introspection_url = "http://127.0.0.1:9/introspect"
  client_id         = "gateway"
  client_secret     = "client-secret"
}
auth "external" "sso" {
  url         = "http://127.0.0.1:9/check"
  name_header = "X-Auth-User"
}
quota_config { enable_rate_limit_response_headers = true }
quota "rate-limit" "day" {
  path      = "day"
  rate      = 10
  period    = "day"
  time_zone = "Asia/Tokyo"
}
quota "rate-limit" "week" {
  path   = "week"
  rate   = 10
  period = "week"
}
quota "rate-limit" "month" {
  path        = "month"
  rate        = 10
  period      = "month"
  consistency = "strict"
}
quota "rate-limit" "strict" {
  path        = "strict"
  rate        = 1
  interval    = "365d"
  burst       = 10
  consistency = "strict"
}
quota "rate-limit" "blocking" {
  path           = "blocking"
  rate           = 1
  block_interval = "30d"
}
quota "concurrency" "slots" { max_concurrent = 8 }
quota "lease-count" "keys" { max_leases = 3 }
