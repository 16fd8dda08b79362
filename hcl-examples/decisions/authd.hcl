# authd forwards nothing here. Another proxy on this host asks it about each request.
data_dir = "data"

admin {
  address    = "127.0.0.1:8200"
  root_token = env("AUTHD_ROOT_TOKEN")
}

listener "decisions" {
  address         = "127.0.0.1:8081"
  mode            = "decision"
  trusted_proxies = ["127.0.0.1"]
}

user "alice" {
  roles  = ["gold"]
  tokens = [env("ALICE_TOKEN")]
}

route "api" {
  forward = false
  match { path_prefix = "/api/" }
}

quota "rate-limit" "api" {
  path     = "api/"
  rate     = 100
  interval = "1m"
  group_by = "entity_then_ip"
}

# For Envoy's rate-limit filter.
quota "rate-limit" "logins" {
  rate     = 5
  interval = "1m"
  descriptor {
    domain  = "edge"
    entries = ["path=/api/login", "remote_address"]
  }
}

# For applications: curl -d '{"quota": "exports", "key": "customer-7"}' http://127.0.0.1:8081/v1/check
quota "rate-limit" "exports" {
  direct = true
  rate   = 10
  period = "day"
}

quota_config {
  enable_rate_limit_response_headers = true
}
