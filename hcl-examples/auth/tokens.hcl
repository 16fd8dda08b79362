# A fixed token, and issued keys from "authd key create". Each works as a bearer token or in X-API-Key.

user "ci" {
  tokens = [env("CI_TOKEN")]
}

quota "lease-count" "keys" {
  max_leases = 100
}

quota "rate-limit" "guesses" {
  count          = "auth_failures"
  rate           = 10
  interval       = "1m"
  block_interval = "5m"
}

route "api" {
  url = "http://127.0.0.1:9000"
  auth { methods = ["bearer", "api_key"] }
}
