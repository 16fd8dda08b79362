# Partners' API keys, read from a header, the query or a cookie.

auth "api_key" "partners" {
  sources       = ["header:X-Partner-Key", "query:key", "cookie:key"]
  client_header = "X-Client-Id"

  credential "northwind" {
    key   = env("NORTHWIND_KEY")
    roles = ["orders"]
  }
  credential "trial" {
    key        = env("TRIAL_KEY")
    expires_at = "2030-12-31T23:59:59Z"
  }
}

route "catalogue" {
  url = "http://127.0.0.1:9000"
  auth { methods = ["partners"] }
}

route "orders" {
  match { path_prefix = "/orders" }
  url = "http://127.0.0.1:9000"
  auth {
    methods = ["partners"]
    roles   = ["orders"]
  }
}
