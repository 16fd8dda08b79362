# What all tenants share.

backend "api" {
  urls = [env("API_URL", "http://127.0.0.1:9000")]
}

route "api" {
  description     = "The public API"
  backend         = "api"
  request_headers = { "X-Tenant" = "{{user}}", "X-Api-Key" = env("API_KEY") }
}

list "banned" {
  description  = "On-call adds to this with: authd list add banned ADDRESS"
  match        = "ip"
  keep_entries = true
  entries      = ["198.51.100.0/24"]
}

rule "banned" {
  when   = "address in lists.banned"
  action = "deny"
}
