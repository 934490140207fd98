#!/usr/bin/env bash
# Installs those of the named Debian packages that are absent.
set -euo pipefail

if ! command -v apt-get >/dev/null; then
    echo "There is no apt-get here. Install the equivalents of these Debian packages: $*" >&2
    exit 1
fi

absent=()
for package in "$@"; do
    status=$(dpkg-query --show --showformat='${db:Status-Status}' "$package" 2>/dev/null || true)
    [ "$status" = installed ] || absent+=("$package")
done
[ ${#absent[@]} -gt 0 ] || exit 0

echo "Installing ${absent[*]}" >&2
apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
[ "$(id -u)" -eq 0 ] || apt=(sudo "${apt[@]}")
"${apt[@]}" update
"${apt[@]}" install --yes --no-install-recommends "${absent[@]}" >/dev/null
