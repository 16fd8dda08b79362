# authd in front of Vault, with quotas that hold across all of authd's nodes. Point VAULT_ADDR at authd's listener.

route "vault" {
  url = env("VAULT_SERVER", "http://127.0.0.1:8300")
  api = "vault"

  # Vault checks its own tokens.
  auth {
    required                   = false
    ignore_invalid_credentials = true
  }
}

# Paths are spelled as in Vault's own quotas, without "v1/". sys/health and sys/unseal are exempt, as they are there.
quota "rate-limit" "global" {
  rate = 500
}

# This covers the whole mount, such as auth/userpass/login/ada.
quota "rate-limit" "logins" {
  path     = "auth/userpass"
  rate     = 5
  interval = "1h"
}

quota "rate-limit" "secrets" {
  path     = "secret/"
  rate     = 100
  interval = "1m"
  group_by = "header:X-Vault-Token"
  stack    = true
}
