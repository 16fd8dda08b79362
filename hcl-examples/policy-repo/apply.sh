#!/bin/sh
# Applies the policy, unless the cluster's has changed since the plan. It needs a root token, and the secrets.
set -eu
cd "$(dirname "$0")"

revision=${1:?give the revision that plan.sh printed}
message=${2:-$(git log -1 --format='%h %s' 2>/dev/null || true)}
exec authd apply -if-revision="$revision" -message="$message" -recursive -owner=git -prune policy
