# The settings of node N, which is 1, 2 or 3, in a cluster on one machine. `make dev` runs all three.
node_id  = "n${env("N")}"
data_dir = "${env("AUTHD_DATA")}/n${env("N")}"

listener "public" {
  address = "127.0.0.1:${8079 + env("N")}"
}

admin {
  address    = "127.0.0.1:${8190 + 10 * env("N")}"
  root_token = env("AUTHD_ROOT_TOKEN")
}

cluster {
  address          = "127.0.0.1:${8191 + 10 * env("N")}"
  key              = env("AUTHD_CLUSTER_KEY")
  peers            = ["127.0.0.1:8201", "127.0.0.1:8211", "127.0.0.1:8221"]
  bootstrap_expect = 3
}
