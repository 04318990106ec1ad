"""A minimal Debian 12, booted under its own systemd on a test host that reaches nothing else."""

import contextlib
import os
import shutil
import subprocess
from pathlib import Path

from tests.support.needs import PROJECT, find_program
from tests.support.servers import wait_until

_IMAGE = PROJECT / "build" / "debian-12"


class Debian:
    """Before it boots, `fetch` fills apt's cache, so that apt needs no network afterwards."""

    def __init__(self, folder, host):
        self.root = folder / "root"
        self._host = host
        subprocess.run(["cp", "-a", _image(), self.root], check=True)
        self.put("/etc/apt/apt.conf.d/minimal", 'APT::Install-Recommends "false";\n')

    def fetch(self, *packages):
        install = ["apt-get", "install", "-qqy", "--download-only"]
        subprocess.run([find_program("chroot"), self.root, *install, *packages], check=True)

    def put(self, path, content, mode=0o644):
        """`content` is text, or a file to copy."""
        target = self.root / path.lstrip("/")
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(content.read_bytes() if isinstance(content, Path) else content.encode())
        target.chmod(mode)

    def __enter__(self):
        options = [
            f"--directory={self.root}",
            f"--machine={self._host.name}",
            f"--network-namespace-path=/run/netns/{self._host.name}",
            "--capability=CAP_BPF,CAP_NET_ADMIN",
            "--system-call-filter=bpf",
            "--console=passive",
            "--",
            "systemd.show_status=false",
        ]
        self._process = subprocess.Popen(
            ["systemd-nspawn", "--boot", "--quiet", "--register=no", "--keep-unit", *options]
        )
        try:
            self._init = wait_until(self._find_init, "the container's systemd")
            wait_until(lambda: self.succeeds("systemctl is-active multi-user.target"), "the boot")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        def has_ended():
            self._process.terminate()  # Early in the boot, one signal may go unheard.
            return self._process.poll() is not None

        wait_until(has_ended, "the shutdown", pause=3)
        shutil.rmtree(self.root)

    def run(self, script):
        """The output of a script that must succeed."""
        done = self._shell(script)
        assert done.returncode == 0, f"{script}\n{done.stdout}\n{self.journal()}"
        return done.stdout

    def succeeds(self, script):
        return self._shell(script).returncode == 0

    def journal(self):
        return self._shell("journalctl --unit 'hhhd*' --output cat --lines 60").stdout

    def _shell(self, script):
        enter = [shutil.which("nsenter"), f"--target={self._init}", "--all", "--root", "--wd"]
        return subprocess.run(
            [*enter, "/bin/bash", "-ec", script],
            env={"PATH": "/usr/local/bin:/usr/sbin:/usr/bin", "DEBIAN_FRONTEND": "noninteractive"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def _find_init(self):
        assert self._process.poll() is None, "systemd-nspawn has ended"
        pid = self._process.pid
        for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            with contextlib.suppress(OSError):
                if os.readlink(f"/proc/{child}/exe").endswith("/systemd"):
                    return child
        return None


def _image():
    if not _IMAGE.exists():
        draft = _IMAGE.with_suffix(".draft")
        shutil.rmtree(draft, ignore_errors=True)
        minimal = ["--variant=minbase", "--include=systemd,systemd-sysv,dbus", "bookworm", draft]
        subprocess.run([find_program("debootstrap"), *minimal], check=True)
        draft.rename(_IMAGE)
    return _IMAGE
