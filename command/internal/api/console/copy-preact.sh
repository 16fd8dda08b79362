#!/bin/sh
# Copies Preact from node_modules into the directory $1, in a form that a browser loads with no import map.
set -eu
from=$(dirname "$0")/node_modules/preact
mkdir -p "$1"
sed '/^\/\/# sourceMappingURL/d' "$from/dist/preact.mjs" >"$1/preact.js"
sed -e '/^\/\/# sourceMappingURL/d' -e 's|from"preact"|from"./preact.js"|' "$from/hooks/dist/hooks.mjs" >"$1/hooks.js"
cp "$from/LICENSE" "$1/LICENSE"
echo "export * from 'preact'" >"$1/preact.d.ts"
echo "export * from 'preact/hooks'" >"$1/hooks.d.ts"
