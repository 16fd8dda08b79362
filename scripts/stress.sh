#!/bin/sh
# Usage: scripts/stress.sh COUNT
# Runs the cluster's tests COUNT times under the race detector, while a loop keeps each core busy.
set -eu

go=${GO:-go}
count=$1

# Compile first, which the loops would only slow down.
"$go" test -race -vet=off -run '^$' ./cluster/... >/dev/null

loops=
trap 'kill $loops' EXIT
trap 'exit 1' INT TERM
for _ in $(seq "$(getconf _NPROCESSORS_ONLN)"); do
	# The loop also ends if this script is killed.
	while kill -0 $$ 2>/dev/null; do :; done &
	loops="$loops $!"
done

"$go" test -race -vet=off -timeout=0 -count="$count" ./cluster/...
