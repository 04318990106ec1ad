#!/bin/sh
# Install hhhd from this checkout as a systemd service, or upgrade it, where apt cannot.
# Usage: deploy/install.sh [CONFIG]
# Without CONFIG, an existing /etc/hhhd/hhhd.yaml is kept, and otherwise the default is used.
set -eu
umask 022

checkout=$(cd "$(dirname "$0")/.." && pwd)
home=/opt/hhhd
config=/etc/hhhd/hhhd.yaml

fail() {
    echo "install.sh: $1" >&2
    exit "${2:-1}"
}

[ $# -le 1 ] || fail "usage: deploy/install.sh [CONFIG]" 2
[ $# -eq 0 ] || [ -f "$1" ] || fail "$1 is not a file; usage: deploy/install.sh [CONFIG]" 2
[ $# -eq 0 ] || [ -n "$(find -L "$1" -perm -o=r)" ] ||
    fail "$1 is private, but every user can read the service's config; move its secrets out (see docs/operate.md) and run: chmod o+r $1" 2
[ "$(id -u)" -eq 0 ] || fail "run it as root, with sudo"
[ -d /run/systemd/system ] || fail "systemd is not running here; start \`hhhd run\` another way"
[ ! -d /usr/lib/hhhd ] || fail "the hhhd package is installed; upgrade that, or remove it first"

# The service cannot see home directories, so it cannot use a Python that lives in one.
python=${PYTHON:-/usr/bin/python3}
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    fail "hhhd needs Python 3.11 or later; name one with PYTHON=/path/to/python3"
"$python" -c 'import ensurepip' 2>/dev/null ||
    fail "Python cannot make a virtual environment; run: apt-get install python3-venv"

# Building from a copy leaves no file of root's in the checkout.
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
(cd "$checkout" && cp -R hhhd pyproject.toml setup.py MANIFEST.in README.md "$copy")
find "$copy" -name '*.so' -delete
"$python" -m venv "$home"
"$home/bin/pip" install --quiet --disable-pip-version-check "${copy}[bgp,nats]"

if [ $# -eq 1 ]; then
    [ "$(realpath "$1")" = "$config" ] || install -D --mode=644 --backup=numbered "$1" "$config"
elif [ ! -e "$config" ]; then
    install -D --mode=644 "$checkout/config/hhhd.yaml" "$config"
fi
for unit in "$checkout"/deploy/*.service; do
    sed "s|/usr/bin/hhhd|$home/bin/hhhd|" "$unit" >"/etc/systemd/system/${unit##*/}"
done
ln -sf "$home/bin/hhhd" /usr/local/bin/hhhd

systemctl daemon-reload
systemctl enable --quiet hhhd.service
systemctl try-restart hhhd-sensor.service 2>/dev/null || true
systemctl restart hhhd.service || {
    journalctl --unit hhhd.service --lines 10 --output cat --no-pager >&2
    fail "hhhd did not start; correct $config, and systemd will try again"
}
echo "hhhd is running with $config. See what it sees: hhhd status"
