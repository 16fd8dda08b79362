user "acme" {
  description = "Acme Ltd, ticket 4711"

  token "2026" {
    sha256 = "4f7ce41c4302071a909422d21c480563cac78afc98a4ddaa07507678f12b6b92"
  }
}

quota "rate-limit" "acme" {
  user     = "acme"
  rate     = 100
  group_by = "entity_then_ip"
}
