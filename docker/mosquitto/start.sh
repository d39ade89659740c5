#!/bin/sh
# Hash the password from the environment into the working folder, then become Mosquitto.
set -eu
: "${NEXTSHOT_BROKER_PASSWORD:?choose a password for the broker}"

umask 077
# Without -c it would go by way of a file in /tmp, which is read-only.
rm -f passwords
mosquitto_passwd -c -b passwords nextshot "$NEXTSHOT_BROKER_PASSWORD"
exec mosquitto -c "$(dirname "$0")/mosquitto.conf"
