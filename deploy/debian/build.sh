#!/bin/sh
# Make a Debian package of a wheel, for the release of Debian that this runs on.
# Usage: deploy/debian/build.sh PYTHON WHEEL
# Debian's own libraries are too old or missing, so the package has them in a private environment.
set -eu
umask 022

python=$1 wheel=$2
here=$(cd "$(dirname "$0")" && pwd)
checkout=$here/../..
root=$(mktemp -d)
trap 'rm -rf "$root"' EXIT
chmod 755 "$root"

ask() { "$python" -c "import sys, hhhd; print($1)"; }
version=$(ask hhhd.__version__)
interpreter=$(ask '"python%d.%d" % sys.version_info[:2]')
home=$root/usr/lib/hhhd
libraries=$home/lib/$interpreter/site-packages

"$python" -m pip install --quiet --disable-pip-version-check --root-user-action=ignore \
    --no-compile --target "$libraries" "${wheel}[bgp,nats]"
rm -rf "${libraries:?}/bin" "$libraries"/hhhd-*.dist-info/direct_url.json
find "$libraries/numpy" -type d -name tests -prune -exec rm -rf {} +
# The service cannot write bytecode for itself.
"$python" -m compileall -qq -j0 --invalidation-mode unchecked-hash -s "$root" -p / "$libraries"
mkdir "$home/bin"
ln -s "../../../bin/$interpreter" "$home/bin/python"
printf 'home = /usr/bin\ninclude-system-site-packages = false\n' >"$home/pyvenv.cfg"

put() { install -D --mode="$1" /dev/stdin "$root/$2"; }
put_all() { target=$root/$1 && shift && install -D --mode=644 --target-directory="$target" "$@"; }
completion() { _HHHD_COMPLETE=$1_source "$python" -m hhhd; }

printf '#!/usr/lib/hhhd/bin/python\nfrom hhhd.cli.main import main\n\nmain()\n' | put 755 usr/bin/hhhd
put 755 usr/bin/hhhd-nft <"$checkout/deploy/nftables/hhhd-nft"
sed -i '1s|.*|#!/usr/lib/hhhd/bin/python|' "$root/usr/bin/hhhd-nft"
put_all etc/hhhd "$checkout/config/hhhd.yaml"
put_all lib/systemd/system "$checkout"/deploy/*.service
page=$("$python" "$here/manual_page.py")
printf '%s\n' "$page" | gzip -9n | put 644 usr/share/man/man1/hhhd.1.gz
completion bash | put 644 usr/share/bash-completion/completions/hhhd
completion zsh | put 644 usr/share/zsh/vendor-completions/_hhhd
completion fish | put 644 usr/share/fish/vendor_completions.d/hhhd.fish
# Laid out as in the checkout, so that the manual's links hold.
mkdir -p "$root/usr/share/doc/hhhd"
(cd "$checkout" && cp -R --parents README.md docs config deploy/grafana deploy/prometheus \
    deploy/nftables/*.conf deploy/nftables/*.nft deploy/*.service "$root/usr/share/doc/hhhd")
put_all usr/share/doc/hhhd "$here/copyright"
chmod -R u+w,go-w,a+rX "$root"

size=$(du -sk "$root" | cut -f1)
sums=$(cd "$root" && find lib usr -type f -exec md5sum {} +)
printf '%s\n' "$sums" | put 644 DEBIAN/md5sums
echo /etc/hhhd/hhhd.yaml | put 644 DEBIAN/conffiles
sed -e "s|@VERSION@|$version|; s|@ARCHITECTURE@|$(dpkg --print-architecture)|; s|@SIZE@|$size|" \
    -e "s|@PYTHON@|$interpreter|; s|@GLIBC@|$(getconf GNU_LIBC_VERSION | cut -d' ' -f2)|" \
    "$here/control" | put 644 DEBIAN/control
for script in preinst postinst prerm postrm; do
    put 755 "DEBIAN/$script" <"$here/$script"
done
dpkg-deb --root-owner-group -Zxz -z1 --build "$root" "$checkout/dist"
