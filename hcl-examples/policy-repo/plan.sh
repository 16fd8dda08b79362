#!/bin/sh
# Prints what apply.sh would change. It needs only a read-only token, and no secret.
# Exits with 0 if nothing would change, 3 if something would, and 1 or 2 for an error.
set -eu
cd "$(dirname "$0")"

authd validate -no-secrets -recursive policy
exec authd apply -dry-run -detailed-exitcode -no-secrets -recursive -owner=git -prune policy
