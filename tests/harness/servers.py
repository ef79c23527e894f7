"""Builds the real servers from the versions that tests/servers/go.mod pins, once for each machine."""

import contextlib
import fcntl
import functools
import hashlib
import itertools
import os
import random
import re
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
MODULE = ROOT / "tests" / "servers"

_ports = itertools.cycle(random.SystemRandom().sample(range(20_000, 30_000), 10_000))  # runs side by side pick apart


@functools.cache
def directory():
    pins = b"".join(file.read_bytes() for file in sorted(MODULE.rglob("*")) if file.is_file())
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "podgravity"
    built = cache / f"servers-{hashlib.sha256(pins).hexdigest()[:16]}"
    cache.mkdir(parents=True, exist_ok=True)
    with (cache / "servers.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not built.is_dir():
            _build(built)
    return built


def _build(built):
    if not shutil.which("go"):
        raise SystemExit("The test servers are built with Go 1.26 or later: install it, or run make test-quick.")
    print("Building Kubernetes, etcd, Prometheus and Helm: about 15 minutes on two cores, once.", file=sys.stderr)
    version = re.search(r"k8s.io/kubernetes (v(\d+)\.(\d+)\S*)", (MODULE / "go.mod").read_text())
    stamps = zip(("gitVersion", "gitMajor", "gitMinor"), version.groups())
    flags = "-s -w " + " ".join(f"-X k8s.io/component-base/version.{name}={value}" for name, value in stamps)
    draft = built.with_suffix(".draft")
    draft.mkdir(exist_ok=True)
    subprocess.run(
        ["go", "build", "-tags", "remove_all_sd", "-ldflags", flags, "-o", draft, "tool"], cwd=MODULE, check=True
    )
    draft.rename(built)


def binary(name):
    return str(directory() / {"etcd": "server"}.get(name, name))


def promtool(*arguments, input=None):
    done = subprocess.run([binary("promtool"), *arguments], input=input, capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr


def free_port():
    """Below the range that the kernel hands out, where a client could take it before its server starts or restarts."""
    for port in itertools.islice(_ports, 1000):
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    raise RuntimeError("found no free port")


def wait_for(condition, what, seconds=90, pause=0.1):
    """The bound only ends a test that has failed; it measures nothing."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(pause)
    return result


class Process:
    def __init__(self, log: Path, *command, env=None):
        self.log, self.command, self.env = log, [str(part) for part in command], env
        self.start()

    def start(self):
        with self.log.open("ab") as output:
            self.popen = subprocess.Popen(
                self.command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=self.env
            )

    @property
    def running(self):
        return self.popen.poll() is None

    def kill(self):
        self.popen.kill()
        self.popen.wait()

    def wait_until(self, ready):
        def check():
            if not self.running:
                raise RuntimeError(f"{self.command[0]} exited:\n{self.log.read_text()[-2000:]}")
            return ready()

        wait_for(check, f"{self.command[0]} to start")


if __name__ == "__main__":
    directory()
