#!/usr/bin/env bash
# Runs the three nodes of hcl-examples/cluster and the demo backend until Ctrl-C. `make dev` builds them first.
set -euo pipefail
cd "$(dirname "$0")/.."

AUTHD_DATA=$(mktemp -d)
AUTHD_CLUSTER_KEY=$(bin/authd operator keygen)
export AUTHD_DATA AUTHD_CLUSTER_KEY AUTHD_ROOT_TOKEN=${AUTHD_ROOT_TOKEN:-dev-root}

pids=()
stop() {
  trap '' INT TERM
  kill "${pids[@]}" 2>/dev/null || true
  wait
  rm -rf "$AUTHD_DATA"
}
trap stop EXIT
trap 'exit 0' INT TERM HUP

bin/demo-backend 127.0.0.1:9000 >"$AUTHD_DATA/backend.log" 2>&1 &
pids+=($!)
for n in 1 2 3; do
  N=$n bin/authd server -config=hcl-examples/cluster >"$AUTHD_DATA/n$n.log" 2>&1 &
  pids+=($!)
done

fail() {
  echo "$1" >&2
  tail -n 5 "$AUTHD_DATA"/*.log >&2
  exit 1
}
deadline=$((SECONDS + 60))
for n in 1 2 3; do
  until grep -q ' ready: ' "$AUTHD_DATA/n$n.log"; do
    for pid in "${pids[@]}"; do
      kill -0 "$pid" 2>/dev/null || fail 'A process has stopped:'
    done
    ((SECONDS < deadline)) || fail 'The cluster did not form:'
    sleep 0.1
  done
done

cat <<TOUR

Three nodes are running: proxies on ports 8080, 8081 and 8082, admin APIs on 8200, 8210 and 8220.
Their logs are in $AUTHD_DATA, and their process ids are ${pids[*]:1}. In another terminal:

  export PATH="$PWD/bin:\$PATH" AUTHD_ADDR=http://127.0.0.1:8200 AUTHD_TOKEN=$AUTHD_ROOT_TOKEN
  authd status
  curl -i -H 'Authorization: Bearer alice-token' http://127.0.0.1:8080/api/hello

  # One limit for the whole cluster: of 600 requests over three nodes, exactly 100 pass.
  authd quota write hundred path=open/ rate=100 interval=24h
  curl -sZ -o /dev/null -w '%{http_code}\n' 'http://127.0.0.1:808[0-2]/open/[1-200]' 2>/dev/null | sort | uniq -c
  authd quota usage hundred

Ctrl-C stops everything.
TOUR
wait
