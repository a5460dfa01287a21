import os
import shutil
import subprocess
import sys

import pytest
import zmq.auth

from rtesi import RtesiError
from rtesi.client import Client
from rtesi.daemon.access import Access
from rtesi.head.sites import CAP_19
from rtesi.keys import key_pair, make_keys, public_key
from tests.support import Amplifier, await_status, play, resting_eeg


@pytest.fixture
def keys(tmp_path):
    return {name: make_keys(tmp_path / name) for name in ("daemon", "friends/laptop", "stranger")}


def test_only_allowed_clients_get_anything(daemon, addresses, keys, stack):
    (server_key, secret), (allowed, key) = keys["daemon"], keys["friends/laptop"]
    amplifier = stack.enter_context(Amplifier())
    daemon("--key", secret, "--allow", allowed.parent)
    plain, stranger, friend = (
        stack.enter_context(Client("status", "regions", **addresses, **how))
        for how in (
            {},
            {"key": keys["stranger"][1], "server_key": server_key},
            {"key": key, "server_key": server_key},
        )
    )
    await_status(friend, state="running")
    assert len(play(amplifier, friend, resting_eeg(1), hop_length=5)) == 50
    assert friend.describe()["stream"] == amplifier.name
    for outsider in plain, stranger:
        for ask in outsider.receive, outsider.describe:
            with pytest.raises(TimeoutError, match="the right keys"):
                ask(0.5)
    assert await_status(friend, seq=49)["refused_clients"] > 0


@pytest.mark.parametrize(
    "address", ["tcp://*:7420", "tcp://0.0.0.0:1", "tcp://eth0:1", "tcp://[::]:1"]
)
def test_the_network_needs_keys_or_consent(keys, address):
    with pytest.raises(RtesiError, match="--key and --allow, or add --insecure"):
        Access(None, [], insecure=False).check(address, "--bind")
    Access(None, [], insecure=True).check(address, "--bind")
    Access(keys["daemon"][1], [keys["stranger"][0]], insecure=False).check(address, "--bind")


def test_encryption_with_no_list_of_clients_is_refused(keys, tmp_path):
    with pytest.raises(RtesiError, match="needs both --key"):
        Access(keys["daemon"][1], [], insecure=False)
    (tmp_path / "nobody").mkdir()
    with pytest.raises(RtesiError, match="No client is allowed"):
        Access(keys["daemon"][1], [tmp_path / "nobody"], insecure=False)


def test_keygen_writes_zeromqs_format_and_never_overwrites(cli, tmp_path):
    assert cli("keygen", tmp_path / "booth.1").code == 0
    public, secret = tmp_path / "booth.1.key", tmp_path / "booth.1.key_secret"
    pair = key_pair(secret)
    assert zmq.auth.load_certificate(secret) == pair
    assert zmq.auth.load_certificate(public) == (public_key(public), None)
    assert "is there already" in cli("keygen", tmp_path / "booth.1").error
    assert key_pair(secret) == pair
    with pytest.raises(RtesiError, match="holds no secret key"):
        key_pair(public)


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_a_secret_key_is_private(keys, tmp_path):
    assert keys["daemon"][1].stat().st_mode & 0o777 == 0o600
    copy = shutil.copyfile(keys["daemon"][1], tmp_path / "copy")
    copy.chmod(0o644)
    with pytest.raises(RtesiError, match="chmod 600"):
        key_pair(copy)


def test_onnx_runtime_keeps_no_telemetry(tmp_path):
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"), str(tmp_path))
    environment = {k: v for k, v in os.environ.items() if not k.startswith("ORT_")} | homes
    program = f"import rtesi; rtesi.Localizer({list(CAP_19)}, 250)"
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)
    assert list(tmp_path.rglob("*onnxruntime*")) == []
