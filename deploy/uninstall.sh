#!/bin/sh
# Stop and remove the service that install.sh made.
# Usage: deploy/uninstall.sh [--purge]
# The config and the state stay, unless --purge is given.
set -eu

units="/etc/systemd/system/hhhd.service /etc/systemd/system/hhhd-sensor.service"

case "$*" in
    "" | --purge) ;;
    *) echo "usage: deploy/uninstall.sh [--purge]" >&2 && exit 2 ;;
esac
[ "$(id -u)" -eq 0 ] || { echo "uninstall.sh: run it as root, with sudo" >&2 && exit 1; }

for unit in $units; do
    [ ! -e "$unit" ] || systemctl disable --quiet --now "${unit##*/}"
    rm -f "$unit"
    [ "$*" != --purge ] || rm -rf "$unit.d"
done
[ "$(readlink /usr/local/bin/hhhd)" != /opt/hhhd/bin/hhhd ] || rm /usr/local/bin/hhhd
rm -rf /opt/hhhd
if [ "$*" = --purge ]; then
    rm -rf /etc/hhhd /var/lib/hhhd /var/lib/private/hhhd \
        /var/lib/hhhd-sensor /var/lib/private/hhhd-sensor
    echo "hhhd is removed, with its config and its state."
else
    echo "hhhd is removed. /etc/hhhd and /var/lib/hhhd stay; --purge removes them too."
fi
systemctl daemon-reload
