# Every .hcl file in this directory is read. The manual is in /usr/share/doc/authd/manual.
data_dir = "/var/lib/authd"

listener "public" {
  address = "127.0.0.1:8080"
}

admin {
  address    = "127.0.0.1:8200"
  root_token = env("AUTHD_ROOT_TOKEN") # from authd.env
}
