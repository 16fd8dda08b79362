# Mutual TLS: the subject of the client certificate identifies the user.

listener "partners" {
  address = "0.0.0.0:8443"
  tls {
    cert_file       = "server.crt"
    key_file        = "server.key"
    client_ca_file  = "clients-ca.crt"
    client_crl_file = "clients.crl"
  }
}

user "finance" {
  mtls { organizational_unit = "finance" }
}

user "payroll" {
  roles = ["salaries"]
  mtls {
    common_name         = "payroll.example.com"
    organizational_unit = "finance"
  }
}

route "ledger" {
  url = "http://127.0.0.1:9000"
  request_headers = {
    "X-User"               = "{{user}}"
    "X-Client-Fingerprint" = "{{client_cert_fingerprint}}"
  }
  auth { methods = ["mtls"] }
}
