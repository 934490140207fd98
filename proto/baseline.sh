#!/bin/sh
# Records in baseline.binpb what the proto promises to its clients. With --check, changes nothing and fails if the proto
# has more than that. Either way it fails if the proto breaks a promise, so recording cannot hide a break.
#
# The baseline is a file and not a commit, so that a shallow clone or an sdist can be checked.
set -eu
cd "$(dirname "$0")/.."

buf=${BUF:-buf}
baseline=proto/baseline.binpb

case "$*" in
    "" | --check) ;;
    *) echo "usage: $0 [--check]" >&2; exit 2 ;;
esac

if ! "$buf" breaking --against "$baseline"; then
    echo "The proto may only gain: existing clients depend on what $baseline records." >&2
    exit 1
fi

if [ $# -eq 0 ]; then
    "$buf" build --exclude-source-info --output "$baseline"
elif ! "$buf" breaking "$baseline" --against . >/dev/null; then
    # Seen backwards, an addition is a removal.
    echo "The proto has additions that nothing guards yet; run make proto-baseline" >&2
    exit 1
fi
