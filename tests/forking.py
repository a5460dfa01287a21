"""Starting a command without waiting for its imports, which take most of a daemon test's time.

On Linux a server process makes those once, and each command is a fork of it.
"""

import contextlib
import multiprocessing
import os
import runpy
import subprocess
import sys
from pathlib import Path

from rtesi.io.lsl.loopback import confine_to_loopback

CAN_FORK = sys.platform == "linux"


class Fork:
    """Like a `subprocess.Popen` of `confined_command`, whose output goes to two files."""

    def __init__(self, session, module, arguments, paths):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["tests.preloaded"])
        given = session, module, arguments, paths, dict(os.environ)
        self._process = context.Process(target=_run, args=given)
        with contextlib.chdir(Path(__file__).parents[1]):  # where the server finds its module
            self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(str(self.pid), timeout)
        return self.poll()

    def terminate(self):
        self._process.terminate()

    def kill(self):
        self._process.kill()


def _run(session, module, arguments, paths, environment):
    os.environ.clear()
    os.environ.update(environment)
    for stream, path in zip((sys.stdout, sys.stderr), paths, strict=True):
        os.dup2(os.open(path, os.O_WRONLY), stream.fileno())
        stream.reconfigure(encoding="utf-8")
    confine_to_loopback(session)
    sys.argv = [module, *arguments]
    runpy.run_module(module, run_name="__main__")
