"""What the control socket can do. See docs/protocol.md."""

from typing import TYPE_CHECKING

import rtesi
from rtesi import wire
from rtesi.daemon.control import Commands, Fields
from rtesi.daemon.status import Status
from rtesi.daemon.supervisor import Supervisor
from rtesi.errors import RtesiError, suggestion
from rtesi.options import BASELINE_DURATION

if TYPE_CHECKING:
    from rtesi.inverse.live import LiveLocalizer


class Console:
    def __init__(self, supervisor: Supervisor, status: Status, address: str) -> None:
        self._supervisor, self._status, self._address = supervisor, status, address
        self.commands: Commands = {
            "describe": self._describe,
            "recalibrate": self._recalibrate,
            "set_bads": self._set_bads,
        }

    async def _describe(self, _: Fields) -> Fields:
        supervisor = self._supervisor
        state = await self._status.settled_state()
        # Imported by now; at the top they would delay the search for the stream.
        from rtesi.dsp.preprocess import BAND, OUTPUT_SFREQ

        model = supervisor.factory.model
        localizer, sources = supervisor.chain and supervisor.chain.localizer, model.sources
        of_stream = ("sfreq", "hop", "window", "backend")
        return {
            "v": wire.VERSION,
            "version": rtesi.__version__,
            "state": state,
            "topics": wire.TOPICS,
            "address": self._address,
            "model": model.name,
            "positions": sources.positions,
            "region_names": sources.region_names,
            "source_regions": sources.regions.tolist(),
            "output_sfreq": OUTPUT_SFREQ,
            "band": BAND,
            "stream": supervisor.stream_name,
            "signal_delay": supervisor.signal_delay,
            "ch_names": localizer.ch_names if localizer else [],
            "bads": localizer.bads if localizer else {},
            "calibrated": localizer.calibrated if localizer else False,
            **{name: getattr(localizer, name) if localizer else None for name in of_stream},
        }

    async def _recalibrate(self, request: Fields) -> Fields:
        _check_keys(request, "duration")
        duration = request.get("duration", BASELINE_DURATION)
        if type(duration) not in (int, float):
            raise RtesiError(f'"duration" is {duration!r:.40}. Give a number of seconds.')
        (await self._localizer()).recalibrate(duration)
        return {}

    async def _set_bads(self, request: Fields) -> Fields:
        _check_keys(request, "bads")
        names = request.get("bads")
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            raise RtesiError('Give "bads" as a list of channel names; an empty one names none.')
        (await self._localizer()).ask_bads(names)
        return {}

    async def _localizer(self) -> "LiveLocalizer":
        await self._status.settled_state()
        if self._supervisor.chain is None:
            raise RtesiError("No stream has been found yet. Ask again once the state is running.")
        return self._supervisor.chain.localizer


def _check_keys(request: Fields, *known: str) -> None:
    for key in request.keys() - set(known):
        raise RtesiError(
            f"This command has no key {key!r:.40}.{suggestion(str(key), known)} "
            f"It takes: {', '.join(known) or 'none'}."
        )
