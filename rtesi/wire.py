"""The bytes that the daemon and its clients exchange. See docs/protocol.md."""

from collections.abc import Callable
from typing import Any

import msgpack
import numpy as np

VERSION = 1
TOPICS = ("sources", "power", "regions", "features", "events", "averages", "status")
DATA_ADDRESS = "tcp://127.0.0.1:7420"
CONTROL_ADDRESS = "tcp://127.0.0.1:7421"

_FLOAT = np.dtype("<f4")


def packer() -> Callable[[dict[str, Any]], bytes]:
    """A `pack` that reuses its buffer, for one thread at a time."""
    return msgpack.Packer(default=_pack_array).pack  # type: ignore[no-any-return]


def pack(fields: dict[str, Any]) -> bytes:
    return packer()(fields)


def unpack(payload: bytes) -> dict[str, Any]:
    """Raises ValueError for anything but a msgpack map."""
    try:
        fields = msgpack.unpackb(payload, object_hook=_unpack_array)
    except (TypeError, OverflowError, msgpack.UnpackException) as error:
        raise ValueError("not valid msgpack") from error
    if not isinstance(fields, dict):
        raise ValueError("not a msgpack map")
    return fields


def full_address(address: str) -> str:
    """A ZeroMQ address from what people type: also a bare port, or host:port."""
    if address.isdigit():
        address = f"127.0.0.1:{address}"
    if "://" not in address:
        address = f"tcp://{address}"
    return address.replace("tcp://localhost:", "tcp://127.0.0.1:")


def _pack_array(array: Any) -> dict[str, Any]:
    data = np.asarray(array, _FLOAT)
    return {"dtype": "<f4", "shape": data.shape, "data": data.tobytes()}


def _unpack_array(fields: dict[str, Any]) -> Any:
    if fields.keys() != {"dtype", "shape", "data"} or fields["dtype"] != "<f4":
        return fields
    return np.frombuffer(fields["data"], "<f4").reshape(fields["shape"]).copy()
