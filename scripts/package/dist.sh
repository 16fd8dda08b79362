#!/usr/bin/env bash
# Builds dist/ for the platforms in the arguments. `make dist` runs this, and sets GO and LDFLAGS.
set -euo pipefail
cd "$(dirname "$0")/../.."
umask 022

version=$(sed -n 's/^\tnumber *= "\(.*\)"$/\1/p' internal/version/version.go)
if [[ $* == *linux/* ]] && ! command -v dpkg-deb >/dev/null; then
  echo 'The .deb needs dpkg-deb, from the package dpkg.' >&2
  exit 1
fi
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
rm -rf dist
mkdir dist

# put MODE SOURCE TARGET
put() { mkdir -p "$(dirname "$3")" && install -m "$@"; }

build_deb() {
  local binary=$1 arch=$2 root=$stage/deb-$2
  put 755 "$binary" "$root/usr/bin/authd"
  put 644 scripts/package/authd.service "$root/lib/systemd/system/authd.service"
  put 644 scripts/package/authd.hcl "$root/etc/authd/authd.hcl"
  put 644 LICENSE "$root/usr/share/doc/authd/copyright"
  cp -R website/docs "$root/usr/share/doc/authd/manual"
  rm -rf "$root/usr/share/doc/authd/manual/.vitepress"
  cp -R hcl-examples "$root/usr/share/doc/authd/examples"
  cp -R scripts/deploy/monitoring "$root/usr/share/doc/authd/monitoring"
  mkdir -p "$root/usr/share/bash-completion/completions"
  echo 'complete -C /usr/bin/authd authd' >"$root/usr/share/bash-completion/completions/authd"
  for script in postinst prerm postrm; do
    put 755 "scripts/package/$script" "$root/DEBIAN/$script"
  done
  echo /etc/authd/authd.hcl >"$root/DEBIAN/conffiles"
  cat >"$root/DEBIAN/control" <<CONTROL
Package: authd
Version: $version
Architecture: $arch
Maintainer: The authd project
Depends: passwd
Recommends: ca-certificates
Section: net
Priority: optional
Description: reverse proxy that holds callers to their quotas
 It authenticates requests, and enforces one set of rate and concurrency
 limits across a Raft cluster.
CONTROL
  dpkg-deb --root-owner-group -Zgzip --build "$root" "dist/authd_${version}_$arch.deb" >/dev/null
}

for platform; do
  os=${platform%/*} arch=${platform#*/}
  name=authd_${version}_${os}_$arch
  CGO_ENABLED=0 GOOS=$os GOARCH=$arch "$GO" build -trimpath -ldflags "-s -w $LDFLAGS" -o "$stage/$name/authd" .
  cp -R LICENSE README.md hcl-examples "$stage/$name"
  tar -C "$stage" -czf "dist/$name.tar.gz" "$name"
  [[ $os != linux ]] || build_deb "$stage/$name/authd" "$arch"
done

cd dist
if command -v sha256sum >/dev/null; then sha256sum authd_*; else shasum -a 256 authd_*; fi >SHA256SUMS
cat SHA256SUMS
