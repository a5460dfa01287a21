"""How the daemon starts, waits, refuses and stops."""

import os
import signal
import socket
import subprocess
import sys

import pytest

from rtesi.head.sites import CAP_32
from tests.support import Amplifier, await_status, resting_eeg, take

needs_signals = pytest.mark.skipif(os.name == "nt", reason="Windows cannot signal one process")


def test_it_waits_for_its_stream_says_so_and_outlives_it(daemon, subscribe):
    process = daemon()
    client = subscribe("power")
    assert "Start the amplifier's LSL app" in await_status(client, state="waiting")["message"]
    assert client.describe()["ch_names"] == []
    microvolts = 1e6 * resting_eeg(1)

    with Amplifier() as amplifier:
        amplifier.push(microvolts)
        assert take(client, 50)[-1].seq == 49
        assert "Check the amplifier" in await_status(client, state="silent")["message"]
    await_status(client, state="waiting")
    assert process.log.count("Waiting for an LSL stream of type EEG") == 1

    with Amplifier(name=amplifier.name) as returned:
        returned.push(microvolts)
        (first,) = take(client, 1)
    assert first.seq == 50
    assert "gap" in first.flags


def test_waiting_for_a_mistyped_name_lists_the_streams_that_are_there(daemon, subscribe):
    with Amplifier(name="actiCHamp"):
        daemon("--stream", "actichamp")
        assert '"actiCHamp"' in await_status(subscribe(), state="waiting")["message"]


def test_two_matching_streams_are_refused_until_one_is_chosen(daemon, subscribe):
    with Amplifier(name="Twin") as one, Amplifier(CAP_32[:20], name="Twin") as other:
        error = daemon().result().error
        assert all(part in error for part in ("2 streams", one.source_id, "--stream"))
        daemon("--stream", other.source_id)
        assert subscribe().describe(30)["ch_names"] == CAP_32[:20]


@pytest.mark.parametrize(
    ("stream", "cause", "remedy"),
    [
        ({"labels": [f"Ch{k}" for k in range(16)]}, "Unknown channel names: Ch0", "--montage"),
        ({"labels": [""] * 8}, "has no channel names", "--channels"),
        ({"labels": CAP_32[:4]}, "Too few channels", "Use a cap with more electrodes"),
        ({"sfreq": 50}, "sampling rate is 50 Hz", "Set the amplifier"),
        ({"sfreq": 0}, "no regular rate", "--stream"),
        ({"unit": "counts"}, "no voltage", "--unit"),
    ],
    ids=["unknown", "nameless", "few", "slow", "irregular", "unit"],
)
def test_an_unusable_stream_gets_one_message(daemon, stream, cause, remedy):
    with Amplifier(**stream):
        error = daemon().result().error
    assert cause in error
    assert remedy in error


@pytest.mark.parametrize("flag", ["--bind", "--control"])
def test_a_busy_port_gets_one_message(daemon, flag):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        error = daemon(flag, port).result().error
    assert f"{port} is already in use" in error
    assert f"another port with {flag}" in error


def test_leaving_loopback_must_be_asked_for(daemon):
    assert "add --insecure" in daemon("--bind", "tcp://*:7420").result().error


@pytest.mark.parametrize("flag", ["--model", "--calibration", "--montage"])
def test_a_missing_file_is_reported_without_waiting_for_a_stream(daemon, flag):
    assert '"nowhere.edf"' in daemon(flag, "nowhere.edf").result().error


@needs_signals
@pytest.mark.parametrize("state", ["starting", "waiting", "running"])
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM], ids=["SIGINT", "SIGTERM"])
def test_a_signal_ends_it_cleanly(daemon, subscribe, stack, state, stop):
    if state == "running":
        stack.enter_context(Amplifier())
    process = daemon(is_fresh=True)
    client = subscribe()
    if state != "starting":
        await_status(client, state=state)
    process.process.send_signal(stop)
    result = process.result(timeout=2)
    assert result.code == 0
    assert "Traceback" not in result.log
    await_status(client, state="stopped")


def test_nothing_that_it_imports_needs_the_train_extra():
    code = (
        "import sys, rtesi.cli, rtesi.client, rtesi.daemon.service, rtesi.pipeline.factory;"
        "import rtesi.demo.session, rtesi.offline.localize, rtesi.evaluation.speed.latency;"
        f"rtesi.Localizer({CAP_32}, 500).push([[0.0] * 10] * 32);"
        "print(sorted({'torch', 'onnx', 'onnxscript'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
