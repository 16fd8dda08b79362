# Three plans. A customer is a namespace, its role sets its speed, and an override its monthly allowance.

route "api" {
  match { path_prefix = "/v1/" }
  url = env("API_URL", "http://127.0.0.1:9000")
}

route "usage" {
  match { path_prefix = "/usage" }
  url = env("API_URL", "http://127.0.0.1:9000")
  rule "usage" { action = "usage" }
}

quota_config {
  enable_rate_limit_response_headers = true
}

# Every plan is counted by this one quota, so a customer who changes plan keeps the month's count.
quota "rate-limit" "monthly" {
  rate         = 1000
  period       = "month"
  group_by     = "namespace:1"
  stack        = true
  consistency  = "strict"
  keep_periods = 12
  refund_on    = ["5xx"]
  alert_at     = [0.8, 1.0]
}

quota "rate-limit" "free" {
  rate     = 5
  group_by = "namespace:1"
}

quota "rate-limit" "gold" {
  role     = "gold"
  rate     = 100
  group_by = "namespace:1"
}

quota "rate-limit" "enterprise" {
  role     = "enterprise"
  rate     = 2000
  group_by = "namespace:1"
}

# Free: 1,000 requests a month.
namespace "hobby" {}

user "hobby-app" {
  namespace = "hobby"
}

# Gold: 25,000.
namespace "acme" {}

user "acme-app" {
  namespace = "acme"
  roles     = ["gold"]
}

quota_override "monthly" "acme" {
  rate = 25000
}

# Enterprise: no limit, and billed by what all its teams use.
namespace "globex" {}
namespace "globex/research" {}

user "globex-app" {
  namespace = "globex/research"
  roles     = ["enterprise"]
}

quota_override "monthly" "globex" {
  unlimited = true
}
