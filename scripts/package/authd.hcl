# Every .hcl file in this directory is read. The manual is in /usr/share/doc/authd/manual.
data_dir = "/var/lib/authd"

listener "public" {
  address = "127.0.0.1:8080"
}

admin {
  address    = "127.0.0.1:8200"
  root_token = env("AUTHD_ROOT_TOKEN") # from authd.env; restart after a change
}

# Without a cluster block this node is a cluster of its own, and once it has run, it
# joins no other until data_dir is emptied. Every node of a cluster needs the same
# authd.env. Follow "Deploy" in operations/operations.md of the manual.
#
# cluster {
#   address          = "10.0.0.1:8201"
#   key              = env("AUTHD_CLUSTER_KEY")
#   peers            = ["10.0.0.1:8201", "10.0.0.2:8201", "10.0.0.3:8201"]
#   bootstrap_expect = 3
# }
