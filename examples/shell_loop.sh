#!/usr/bin/env bash
# A closed loop with no Python: mosquitto_pub, mosquitto_sub and jq. The same steps serve in
# LabVIEW or MATLAB; docs/protocol.md gives the rules.
#
# usage: bash shell_loop.sh [HOST [PORT]]            with `nextshot run instruments.toml` running
set -euo pipefail
export LC_ALL=C # a decimal comma is not JSON

broker=(-h "${1:-127.0.0.1}" -p "${2:-1883}")
stream=lifetime
run="shell-$(date +%s)-$$" # new for each start, since seq begins again
seq=0

# Put your own instrument here. This one counts survivors among $2 shots, with T1 = 40 us.
measure() {
    awk -v delay="$1" -v shots="$2" -v seed="$RANDOM" 'BEGIN {
        srand(seed); for (i = 0; i < shots; i++) n += rand() < exp(-delay / 40e-6); print n }'
}

holds() { jq -e --arg stream "$stream" --arg run "$run" --argjson seq "$seq" "$1" >/dev/null; }

fail() { echo "$1" >&2; exit 1; }

status() { mosquitto_sub "${broker[@]}" -t nextshot/status -C 1 -W 10 "$@" || echo '{}'; }

# A retained design outlives its daemon, so first see a recent heartbeat, or else (-R) the next.
holds '.streams[$stream] == "ready" and (now - .time | fabs) < 16' <<<"$(status)" ||
    holds '.streams[$stream] == "ready"' <<<"$(status -R)" ||
    fail "no daemon is ready to serve $stream"

exec 3< <(exec mosquitto_sub "${broker[@]}" -t "nextshot/$stream/design" -t "nextshot/$stream/rejected")
listener=$!
trap 'kill "$listener"' EXIT
read -r -t 10 -u 3 design || fail "no design"

# Resend until a design acknowledges this very measurement. A repeat counts once.
tell() {
    for _ in {1..60}; do
        mosquitto_pub "${broker[@]}" -t "nextshot/$stream/measurement" -m "$1" || true
        while read -r -t 1 -u 3 design; do
            if holds '.ack == {run: $run, seq: $seq}' <<<"$design"; then return; fi
            if holds '.run == $run and .seq == $seq' <<<"$design"; then fail "rejected: $design"; fi
        done
    done
    fail "no acknowledgement of $1"
}

until holds .stop <<<"$design"; do
    if holds '.paused or .reason' <<<"$design"; then
        read -r -u 3 design
        continue
    fi
    delay=$(jq .settings.delay <<<"$design")
    shots=$(jq .shots <<<"$design")
    count=$(measure "$delay" "$shots")
    seq=$((seq + 1))
    tell "{\"run\": \"$run\", \"seq\": $seq, \"settings\": {\"delay\": $delay}, \"value\": $count}"
done

sleep 1 # the estimate may be up to a second behind
mosquitto_sub "${broker[@]}" -t "nextshot/$stream/estimate" -C 1 -W 10 |
    jq -r '.count as $n | .models.relaxation.parameters.T1 | "T1 = \(.mean) +/- \(.sd) s, from \($n) points"'
