# Forward auth: Authelia identifies the wiki's callers.
auth "external" "sso" {
  url               = "http://127.0.0.1:9091/api/authz/forward-auth"
  method            = "GET"
  headers_to_inject = ["Remote-User", "Remote-Groups", "Remote-Email"]
  name_header       = "Remote-User"
  roles_header      = "Remote-Groups"
  allowed_roles     = ["editors"]
}

route "wiki" {
  match { path_prefix = "/wiki" }
  url = "http://127.0.0.1:9000"
  auth {
    external = "sso"
    roles    = ["editors"]
  }
}

# A JSON service allows or denies each request. authd itself requires no credential.
auth "external" "gate" {
  url               = "http://127.0.0.1:9092/check"
  headers_to_send   = ["Authorization"]
  headers_to_inject = ["X-Account"]
  cache_ttl         = "30s"
}

route "shop" {
  match { path_prefix = "/shop" }
  url = "http://127.0.0.1:9000"
  auth {
    required = false
    external = "gate"
  }
}

# authd authenticates the user, and then a gRPC service may deny the request.
# With fail_open, the request is allowed if the service does not answer.
auth "external" "fraud" {
  url               = "grpcs://fraud.internal:50051"
  timeout           = "200ms"
  fail_open         = true
  headers_to_send   = ["X-User", "X-Forwarded-For"]
  headers_to_inject = ["X-Risk"]
  tls {
    ca_file   = "ca.crt"
    cert_file = "gateway.crt"
    key_file  = "gateway.key"
  }
}

route "payments" {
  match { path_prefix = "/payments" }
  url             = "http://127.0.0.1:9000"
  request_headers = { "X-User" = "{{user}}" }
  auth { external = "fraud" }
}
