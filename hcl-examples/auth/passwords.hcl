# HTTP Basic authentication. "authd import htpasswd" prints users like these.

user "alice" {
  roles    = ["staff"]
  password = env("ALICE_PASSWORD")
}

user "bob" {
  roles = ["staff"]
  # "openssl passwd -6" makes such a hash. Replace this sample, whose password is unknown.
  password_hash = "$6$HmpXIBAVZb2Q1SF8$XZSxz.Sy7choUeaRzjjVCgohr6SETZ41I1KuboN25t1DcpSo6R1rsPLYr1QwTe7yuuvVJV/2l5Gx2FunpTGOp1"
}

route "intranet" {
  url             = "http://127.0.0.1:9000"
  request_headers = { "X-User" = "{{user}}", "X-Roles" = "{{roles}}" }
  auth {
    methods = ["basic"]
    roles   = ["staff"]
  }
}
