#!/usr/bin/env bash
# Build the image with no container engine and no image registry, and run the closed loop from it.
#
#   sudo scripts/build_image.sh [ARCHIVE]    # ARCHIVE keeps the image, for `docker load -i`
#
# Needs Linux, buildah, mmdebstrap, curl, and python3 with pip. The base is a Debian made here;
# BASE_TAR names a file in which to keep it for the next run.
set -euo pipefail

repository=$(cd "$(dirname "$0")/.." && pwd)
archive=${1:-}
truth=1234000 measurements=300 patience=120

fail() { echo "build_image: $*" >&2; exit 1; }
step() { echo "[${SECONDS} s] $*"; }

for program in buildah mmdebstrap curl pgrep python3; do
    command -v "$program" > /dev/null || fail "$program is not installed"
done
[ "$(id -u)" = 0 ] || fail "run this as root, which chroot needs"

work=$(mktemp -d)
runner="" daemon=""
clean_up() {
    if [ -n "$runner" ]; then
        kill "${daemon:-$runner}" 2> /dev/null || true
        wait "$runner" || true
        cat "$work/daemon.log" >&2
    fi
    rm -rf --one-file-system "$work"
}
trap clean_up EXIT

# A store of its own, so that nothing is left in the host's.
buildah=(buildah --storage-driver vfs --root "$work/images" --runroot "$work/run")

make_base() {
    local tarball=${BASE_TAR:-$work/base.tar} container
    if [ ! -s "$tarball" ]; then
        # Like the slim images, this variant has the libstdc++ that numpy needs.
        mmdebstrap --quiet --variant=apt --include=ca-certificates,passwd,python3-venv \
            bookworm "$work/new.tar"
        mv "$work/new.tar" "$tarball"
    fi
    container=$("${buildah[@]}" from scratch)
    "${buildah[@]}" add --quiet "$container" "$tarball" /
    "${buildah[@]}" config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin "$container"
    "${buildah[@]}" commit --quiet --rm "$container" localhost/base > /dev/null
}

build() {
    python3 -m pip download --quiet --dest "$work/wheels" --python-version 3.11 --no-deps \
        --only-binary :all: --requirement "$repository/docker/constraints.txt" setuptools
    # The OCI format has no health check.
    "${buildah[@]}" build --isolation chroot --format docker --pull-never --tag nextshot \
        --build-arg BASE=localhost/base --volume "$work/wheels:/wheels:ro" \
        --build-arg PIP_NO_INDEX=1 --build-arg PIP_FIND_LINKS=/wheels \
        --file "$repository/docker/Dockerfile" "$repository" > "$work/build.log" 2>&1 ||
        fail "the build failed: $(tail -n 20 "$work/build.log")"
}

# The words of a list in the image's config, one a line.
image_words() {
    "${buildah[@]}" inspect --type image \
        --format "{{range .Docker.Config.$1}}{{println .}}{{end}}" nextshot | grep .
}

free_port() {
    python3 -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])'
}

# A chroot shares the host's network, so both ports are moved to free ones on loopback. The state
# goes in the image's own VOLUME: with a folder mounted there too, buildah 1.28 may use either.
make_container() {
    local container
    container=$("${buildah[@]}" from --pull-never nextshot)
    root=$("${buildah[@]}" mount "$container")
    http=127.0.0.1:$(free_port)
    inside=("${buildah[@]}" run --isolation chroot
        --env "NEXTSHOT_HTTP_LISTEN=$http" --env "NEXTSHOT_EMBEDDED_LISTEN=127.0.0.1:$(free_port)"
        --volume "$repository/docker/config:/etc/nextshot:ro" "$container" --)
    mapfile -t default_command < <(image_words Entrypoint; image_words Cmd)
    mapfile -t health_check < <(image_words Healthcheck.Test | tail -n +2)
}

healthy() { "${inside[@]}" "${health_check[@]}" > /dev/null 2>&1; }
get() { curl --fail --silent --show-error --noproxy '*' "http://$http$1"; }
metric() { get /metrics | awk -v name="^nextshot_$1" '$1 ~ name { printf "%.0f", $2 }'; }

start_daemon() {
    local deadline=$((SECONDS + patience)) process
    "${inside[@]}" "${default_command[@]}" >> "$work/daemon.log" 2>&1 &
    runner=$!
    until healthy; do
        kill -0 "$runner" 2> /dev/null || fail "the daemon ended"
        ((SECONDS < deadline)) || fail "the health check did not pass within $patience s"
        sleep 0.5
    done
    process=$runner  # the daemon is a few generations below buildah
    until [ "$(cat "/proc/$process/comm")" = nextshot ]; do
        process=$(pgrep --oldest --parent "$process") || fail "cannot find the daemon's process"
    done
    daemon=$process
    user=$(ps -o uid= -p "$daemon")
    ((user != 0)) || fail "the daemon runs as root"
}

stop_daemon() {
    local deadline=$((SECONDS + 30))  # compose's stop_grace_period
    kill -TERM "$daemon"
    while kill -0 "$daemon" 2> /dev/null; do
        ((SECONDS < deadline)) || kill -KILL "$daemon"
        sleep 0.1
    done
    wait "$runner" || fail "the daemon did not exit with 0 on SIGTERM"
    tail -n 1 "$work/daemon.log" | grep -q '"stopped"' || fail "the daemon did not log its stop"
    runner="" daemon=""
    ! healthy || fail "the health check passes with no daemon"
}

step "Making the base"
make_base
step "Building the image"
build
make_container
step "Starting the daemon"
start_daemon

step "Healthy, as user $((user)). Closing the loop"
"${inside[@]}" nextshot simulate lab.toml --measurements "$measurements" --truth "f=$truth"
mean=$(metric 'parameter_mean.*parameter="f"') sd=$(metric 'parameter_sd.*parameter="f"')
# The truth drifts by about 2 kHz meanwhile; the prior is 2,500 kHz wide.
((sd < 3000 && mean > truth - 10000 && mean < truth + 10000)) ||
    fail "f = $mean ± $sd Hz, but the truth began at $truth Hz"
for page in / /static/main.js /static/plotly.js; do
    get "$page" > /dev/null || fail "the dashboard's $page is not in the image"
done

step "Stopping with SIGTERM, and starting again from the volume"
stop_daemon
start_daemon
[ "$(metric belief_measurements) $(metric 'parameter_mean.*parameter="f"')" = "$measurements $mean" ] ||
    fail "the belief did not survive the restart"
stop_daemon
[ -z "$(find "$root" -name 'simulated.sqlite*')" ] || fail "the journal is not on the volume"

[ -z "$archive" ] || "${buildah[@]}" push --quiet nextshot "docker-archive:$archive:nextshot:latest"
megabytes() { du --summarize --apparent-size --block-size=MB "$1" | cut -f 1; }
step "Passed. The image holds $(megabytes "$root"), of which $(megabytes "$root/opt/nextshot")" \
    "are nextshot and its dependencies."
