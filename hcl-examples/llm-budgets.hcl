# Teams share a local model server. Each caller has tokens for each minute, and each team a budget for each month.

namespace "research" {}
namespace "support" {}

user "ada" {
  namespace = "research"
  tokens    = [env("ADA_TOKEN")]
}

user "helpdesk" {
  namespace = "support"
  tokens    = [env("HELPDESK_TOKEN")]
}

# vLLM, llama.cpp and Ollama all serve OpenAI's API under /v1/.
route "models" {
  match { path_prefix = "/v1/" }
  url = env("MODEL_SERVER", "http://127.0.0.1:11434")
  api = "openai"

  # A call that states no max_tokens reserves this much for its answer.
  default_output_tokens = 2000

  rule "usage" {
    when   = "path == '/v1/usage'"
    action = "usage"
  }
}

# Prices are for a million tokens. A model that has none is refused.
model "llama*" {
  input_price  = 0.20
  output_price = 0.80
}

# This one stays available when a team's budget is spent.
model "llama3.2:1b" {
  input_price  = 0
  output_price = 0
}

quota "rate-limit" "tokens" {
  count    = "tokens"
  rate     = 90000
  interval = "1m"
  group_by = "entity_then_ip"
}

quota "rate-limit" "budget" {
  count       = "spend"
  rate        = 50
  period      = "month"
  group_by    = "namespace:1"
  consistency = "strict"
  alert_at    = [0.8, 1.0]
}

quota_override "budget" "research" {
  rate = 212.50
}

quota_config {
  enable_rate_limit_response_headers = true
}
