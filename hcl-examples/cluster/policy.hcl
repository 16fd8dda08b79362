# A tenant with two plans, and a path that is open to all.
namespace "acme" {}

user "alice" {
  namespace = "acme"
  roles     = ["gold"]
  password  = env("ALICE_PASSWORD", "alice-password")
  tokens    = [env("ALICE_TOKEN", "alice-token")]
}

user "bob" {
  namespace = "acme"
  tokens    = [env("BOB_TOKEN", "bob-token")]
}

backend "demo" {
  urls = ["http://127.0.0.1:9000"]
}

route "api" {
  namespace = "acme"
  match { path_prefix = "/api/" }
  backend = "demo"
}

route "open" {
  match { path_prefix = "/open/" }
  backend = "demo"
  auth { required = false }
}

quota "rate-limit" "everyone" {
  path     = "acme/api/"
  rate     = 10
  interval = "1m"
  group_by = "entity_then_ip"
}

quota "rate-limit" "gold" {
  path     = "acme/api/"
  role     = "gold"
  rate     = 100
  group_by = "entity_then_ip"
}

quota_config {
  enable_rate_limit_response_headers = true
}
