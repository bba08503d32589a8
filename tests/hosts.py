"""Test hosts: each has a network namespace, and a /tmp and a home of its own.

A switch in one more namespace joins them. No link leads to this machine's own network.
"""

import json
import os
import shlex
import shutil
import subprocess
import sys
import traceback
import uuid
from contextlib import ExitStack, contextmanager
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path

from tests.helpers import service
from tests.spark_support import ROOT, environment

ADDRESSES = {"driver": "10.24.0.1"} | {f"worker{k}": f"10.24.0.{k + 2}" for k in range(3)}


def _ip(*words):
    return subprocess.run(["ip", *words], check=True, capture_output=True, text=True).stdout


class Unavailable(Exception):
    """Why this machine cannot make hosts."""


class Hosts:
    def __init__(self, folder, stack):
        """`common` is the one folder, beside the installed code, that all of them see."""
        self._folder, self._stack, self._prefix = folder, stack, f"rattus-{uuid.uuid4().hex[:8]}"
        self.common = folder / "common"
        self.common.mkdir()
        (folder / "hosts").write_text(
            "127.0.0.1 localhost\n" + "".join(f"{at} {name}\n" for name, at in ADDRESSES.items())
        )
        if not (shutil.which("ip") and shutil.which("unshare")):
            raise Unavailable("needs Linux with iproute2 and unshare")
        try:
            self._wire()
        except subprocess.CalledProcessError as error:
            raise Unavailable(f"cannot make network namespaces: {error.stderr.strip()}") from None

    def _in(self, host, line):
        return _ip("-j", "-s", "-n", f"{self._prefix}-{host}", *line.split())

    def _wire(self):
        for name in ("switch", *ADDRESSES):
            _ip("netns", "add", f"{self._prefix}-{name}")
            self._stack.callback(_ip, "netns", "delete", f"{self._prefix}-{name}")
        self._in("switch", "link add name hub up type bridge")
        for name, address in ADDRESSES.items():
            self._in("switch", f"link add {name} type veth peer eth0 netns {self._prefix}-{name}")
            self._in("switch", f"link set {name} master hub up")
            for line in (
                f"address add {address}/24 dev eth0",
                "link set eth0 up",
                "link set lo up",
            ):
                self._in(name, line)

    def cut_off(self, host):
        """Its packets vanish, and no peer is told."""
        self._in("switch", f"link set {host} nomaster")

    def bytes_sent(self):
        links = json.loads(self._in("switch", "link show"))
        return sum(one["stats64"]["rx"]["bytes"] for one in links if one["ifname"] in ADDRESSES)

    def start(self, host, arguments, settings, **options):
        """A program that runs until the hosts are taken down."""
        own = self._folder / host
        (own / "home").mkdir(parents=True, exist_ok=True)
        steps = [["hostname", host], ["mount", "--bind", self._folder / "hosts", "/etc/hosts"]]
        for seen in sorted({self.common, Path(ROOT), Path(sys.prefix), Path(sys.base_prefix)}):
            if seen.is_relative_to("/tmp"):
                (place := own / seen.relative_to("/tmp")).mkdir(parents=True, exist_ok=True)
                steps.append(["mount", "--bind", seen, place])
        steps += [["mount", "--rbind", own, "/tmp"], ["cd", "/tmp/home"], ["exec", *arguments]]
        script = " && ".join(shlex.join(map(str, step)) for step in steps)
        command = ["ip", "netns", "exec", f"{self._prefix}-{host}", "unshare", "--mount", "--uts"]
        env = environment() | dict.fromkeys(
            ("SPARK_LOCAL_IP", "SPARK_LOCAL_HOSTNAME"), ADDRESSES[host]
        )
        env |= {"HOME": "/tmp/home", "TMPDIR": "/tmp", "PYTHONPATH": ROOT} | settings
        self._stack.enter_context(service([*command, "sh", "-c", script], env=env, **options))

    def python_on(self, host, settings):
        """Gives a function that calls an importable function in one process of that host."""
        here, there = Pipe()
        self._stack.enter_context(here)
        with there:
            arguments = [sys.executable, "-m", __name__, there.fileno()]
            self.start(host, arguments, settings, pass_fds=[there.fileno()])

        def call(function, *arguments):
            here.send((function, arguments))
            result, error = here.recv()
            assert error is None, error
            return result

        return call


@contextmanager
def separate_hosts(folder):
    with ExitStack() as stack:
        yield Hosts(folder, stack)


if __name__ == "__main__":
    caller = Connection(int(sys.argv[1]))
    os.set_inheritable(caller.fileno(), False)
    while True:
        function, arguments = caller.recv()
        try:
            caller.send((function(*arguments), None))
        except Exception:
            caller.send((None, traceback.format_exc()))
