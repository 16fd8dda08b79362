#!/bin/sh
# Builds authd as it was at a commit of this repository.
# Usage: scripts/build-commit.sh COMMIT OUTPUT
set -eu

commit=$1
output=$PWD/$2

if ! git cat-file -e "$commit^{commit}" 2>/dev/null; then
  echo "commit $commit is not in this copy of the repository, so that release cannot be built." >&2
  echo "In a shallow clone, run 'git fetch --unshallow'. A source archive has no history: clone the repository." >&2
  exit 1
fi

source=$(mktemp -d)
trap 'rm -rf "$source"' EXIT
git archive --output="$source/source.tar" "$commit"
cd "$source"
tar -xf source.tar
"${GO:-go}" build -buildvcs=false -o "$output" .
