"""Boots one of Debian's kernels in QEMU, to run a command on this machine's files.

The guest has no network card. It can read every file of the host, and write only to one folder.
"""

import os
import re
import shlex
import shutil
import subprocess

from tests.support.needs import PROJECT, find_program

CACHE = PROJECT / "build" / "kernels"

_WANTED_MODULES = [
    *("net/*", "lib/*", "crypto/*", "drivers/virtio/*", "drivers/net/veth*", "drivers/net/tun*"),
    *("drivers/net/dummy*", "fs/9p/*", "fs/netfs/*", "fs/fscache/*"),
]
# The kernel looks for modprobe in the initial root, so the command runs in a chroot beside it.
_INIT = """#!/bin/busybox sh
/bin/busybox --install -s /bin
ln -s /bin /sbin
mount -t proc proc /proc
modprobe -a virtio_pci 9pnet_virtio 9p
share() {{ mount -t 9p -o trans=virtio,version=9p2000.L,msize=512000,$3 $1 $2; }}
share host /host ro,cache=loose
mount --bind /host{modules} /lib/modules
mount -t proc proc /host/proc
mount -t sysfs sysfs /host/sys
mount -t devtmpfs devtmpfs /host/dev
mount -t tmpfs tmpfs /host/run
share results /host{results} rw
# `ip netns` needs the root of the chroot to be a mount that it may share.
mount --make-rshared /host
chroot /host /bin/sh {results}/command >/host{results}/output 2>&1
echo $? >/host{results}/status
poweroff -f
"""


class Kernel:
    def __init__(self, metapackage):
        """Downloads and unpacks the image that a package such as linux-image-amd64 stands for."""
        package = re.search(r"Depends: (\S+)", _output("apt-cache", "depends", metapackage))[1]
        self.release = package.removeprefix("linux-image-")
        self._folder = CACHE / self.release
        self._modules = self._folder / "lib" / "modules"
        if not (self._modules / self.release / "modules.dep").exists():
            self._unpack(package)

    def run(self, command, results, seconds):
        """Gives the command's exit status and its output. `results` is an empty folder."""
        environment = ["env", f"PATH={os.environ['PATH']}:/usr/sbin", "TMPDIR=/run", "HOME=/run"]
        script = f"cd {shlex.quote(str(PROJECT))} && {shlex.join(environment + command)}"
        (results / "command").write_text(script)
        share = "local,security_model=none,multidevs=remap"
        subprocess.run(
            [
                *("qemu-system-x86_64", "-accel", "tcg", "-cpu", "max", "-smp", "2", "-m", "2G"),
                *("-nic", "none", "-display", "none", "-no-reboot"),
                *("-serial", f"file:{results}/console", "-append", "console=ttyS0 quiet panic=-1"),
                *("-kernel", self._folder / "boot" / f"vmlinuz-{self.release}"),
                *("-initrd", self._initial_root(results)),
                *("-virtfs", f"{share},mount_tag=host,path=/,readonly=on"),
                *("-virtfs", f"{share},mount_tag=results,path={results}"),
            ],
            check=True,
            timeout=seconds,
        )
        assert (results / "status").exists(), (results / "console").read_text()
        return int((results / "status").read_text()), (results / "output").read_text()

    def _unpack(self, package):
        shutil.rmtree(self._folder, ignore_errors=True)
        self._folder.mkdir(parents=True)
        _output("apt-get", "download", package, cwd=self._folder)
        [archive] = self._folder.glob("*.deb")
        wanted = ["*/vmlinuz-*", "*/modules.*", *(f"*/kernel/{each}" for each in _WANTED_MODULES)]
        # Not every kernel has all of these modules, so tar's complaint is not a failure.
        extract = f"dpkg-deb --fsys-tarfile {archive.name} | tar x --wildcards {shlex.join(wanted)}"
        subprocess.run(extract, shell=True, cwd=self._folder, stderr=subprocess.DEVNULL)
        archive.unlink()
        if (self._folder / "usr" / "lib").exists():
            (self._folder / "usr" / "lib").rename(self._folder / "lib")
        _output(find_program("depmod"), "--basedir", self._folder, self.release)

    def _initial_root(self, results):
        """An archive with busybox, and the modules that it takes to reach the host's files."""
        root = results / "root"
        for folder in "bin", "proc", "host":
            (root / folder).mkdir(parents=True)
        shutil.copy(find_program("busybox"), root / "bin")
        modules = self._modules / self.release
        listing = (modules / "modules.dep").read_text()
        needed = re.findall(r"^.*/(?:virtio_pci|9pnet_virtio|9p)\.ko.*", listing, re.MULTILINE)
        for name in {"modules.dep", "modules.builtin", *" ".join(needed).replace(":", "").split()}:
            copy = root / "lib" / "modules" / self.release / name
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(modules / name, copy)
        (root / "init").write_text(_INIT.format(modules=self._modules, results=results))
        (root / "init").chmod(0o755)
        _output("sh", "-c", "find . | busybox cpio -o -H newc >../initrd", cwd=root)
        return results / "initrd"


def _output(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout
