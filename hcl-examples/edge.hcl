# One node in front of a site: bans, limits, rules, error pages and an access log.
# Try: authd list add banned 192.0.2.7

data_dir = "data"

listener "public" {
  address                     = "127.0.0.1:8080"
  max_connections_per_address = 100
}

admin {
  address    = "127.0.0.1:8200"
  root_token = env("AUTHD_ROOT_TOKEN")
}

access_log {
  path                    = "stdout"
  capture_request_headers = ["User-Agent"]
}

proxy_config {
  request_id {}
  compression {}
  error_page {
    when = "headers.Accept contains 'text/html'"
    body = "<h1>{{status}}</h1><p>{{message}}</p><p>Request {{request_id}}</p>"
  }
}

# Add entries at run time, with "authd list add". A reload keeps them unless this block changes.
list "banned" {
  match = "ip"
}

rule "banned" {
  priority = 100
  when     = "address in lists.banned"
  action   = "deny"
}

rule "probes" {
  when   = "path matches '/[.](env|git)(/|$)'"
  action = "tarpit"
  status = 404
}

rule "robots" {
  when   = "path == '/robots.txt'"
  action = "respond"
  body   = "User-agent: *\nDisallow: /search\n"
}

rule "no-frames" {
  phase   = "response"
  action  = "set_header"
  headers = { "X-Frame-Options" = "DENY" }
}

route "site" {
  url = "http://127.0.0.1:9000"
  auth { required = false }

  rule "old-blog" {
    action   = "redirect"
    status   = 301
    pattern  = "^/blog/(.*)"
    location = "/news/$1"
  }
}

quota "rate-limit" "everyone" {
  rate = 50
}

quota "rate-limit" "searches" {
  when     = "'q' in query"
  rate     = 30
  interval = "1m"
}

quota "rate-limit" "scanners" {
  count          = "errors"
  rate           = 20
  interval       = "1m"
  block_interval = "10m"
}
