user "globex" {
  description = "Globex Corp, ticket 4712"

  token "2026" {
    sha256 = "ab27d70e7fb8cbf83e7d23338fe1ac147974e16136eb40f1da6f17fe8f0b134a"
  }
}

quota "rate-limit" "globex" {
  user     = "globex"
  rate     = 100
  group_by = "entity_then_ip"
}
