# One node that sells an API. The manual's guide "From plans to an invoice" walks through it.
#
#   AUTHD_ROOT_TOKEN=... authd server -config=hcl-examples/plans

data_dir = env("AUTHD_DATA_DIR", "/tmp/authd-plans")

listener "public" {
  address = "127.0.0.1:8080"
}

admin {
  address    = "127.0.0.1:8200"
  root_token = env("AUTHD_ROOT_TOKEN")
}

# Make this an "http" device to have your billing system told.
audit "file" "alerts" {
  path   = "stdout"
  events = ["quota_threshold"]
}
