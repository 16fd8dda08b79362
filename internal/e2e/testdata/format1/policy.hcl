
namespace "acme" {}
backend "api" { urls = ["http://127.0.0.1:9"] }
route "api" {
  match { path_prefix = "/api/" }
  backend = "api"
}
user "alice" {
  namespace = "acme"
  roles     = ["gold"]
  password  = "alice-password"
}
user "bob" { tokens = ["bob-token"] }
user "revoked" { tokens = ["revoked-token"] }
quota "rate-limit" "lifetime" {
  rate           = 1
  interval       = "365d"
  burst          = 90
  cost           = 45
  group_by       = "entity_then_ip"
  block_interval = "365d"
}
quota "concurrency" "slots" { max_concurrent = 8 }
