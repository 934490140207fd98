#!/usr/bin/env bash
# Installs Chromium, unless it is on the PATH under a name that the browser tests look for.
set -euo pipefail

if ! command -v chromium >/dev/null && ! command -v chromium-browser >/dev/null; then
    "$(dirname "$0")/apt_install.sh" chromium fonts-dejavu-core
fi
