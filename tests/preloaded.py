"""What the server in forking.py loads. None of it starts a thread, or uses LSL."""

import gc

import mne.io.edf
import mne.io.fiff  # noqa: F401

import rtesi.cli
import rtesi.daemon.service
import rtesi.io.files.mne_file
import rtesi.io.recording.writer
import rtesi.viewer.server
from rtesi.head.sites import CAP_32

rtesi.Localizer(CAP_32, 250)  # for the template and the default network
gc.freeze()  # a fork's collections would copy every page
