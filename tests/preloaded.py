"""What the server in forking.py loads. None of it starts a thread, or uses LSL."""

import contextlib
import gc
import io

import mne.io.edf
import mne.io.fiff  # noqa: F401

import rtesi.cli
import rtesi.daemon.service
import rtesi.io.files.mne_file
import rtesi.io.recording.writer
import rtesi.viewer.server
from rtesi.head.sites import CAP_32

with contextlib.redirect_stdout(io.StringIO()):  # Typer imports pydantic when it first parses
    rtesi.cli.app(["--version"], standalone_mode=False)
rtesi.Localizer(CAP_32, 250)  # for the template and the default network
gc.freeze()  # a fork's collections would copy every page
