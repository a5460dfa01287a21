import numpy as np
import pytest

from rtesi import RtesiError
from rtesi.acquire.channels import select_channels
from rtesi.acquire.header import Channel, Header
from rtesi.acquire.units import check_size, declared_volts, guess_volts, typed_volts
from rtesi.head.sites import CAP_19
from rtesi.options import Options

BIOSEMI = [f"{bank}{k}" for bank in "ABCD" for k in range(1, 33)]


def select(labels, **options):
    return select_channels(Header("Amp", 500, tuple(map(Channel, labels))), Options(**options))


def test_channels_that_are_not_eeg_or_are_excluded_are_left_out():
    selection = select(["Counter", *CAP_19, "HEOG", "AUX1", "Status"], exclude=("fp1",))
    assert selection.picks == list(range(2, 20))
    assert selection.ch_names == CAP_19[1:]


def test_a_few_unknown_names_are_left_out_with_a_warning(caplog):
    assert select([*CAP_19, "Photo"]).ch_names == CAP_19
    assert "Leaving out 1 of 20 channels. Unknown channel names: Photo" in caplog.text


def test_biosemis_c3_is_not_taken_for_the_10_20_site():
    with pytest.raises(RtesiError, match="--montage"):
        select(BIOSEMI)
    assert select(BIOSEMI, montage="biosemi128").ch_names == BIOSEMI


def test_nameless_channels_can_be_named():
    with pytest.raises(RtesiError, match=r"no channel names\. Give its 19 channels in order"):
        select([""] * 19)
    with pytest.raises(RtesiError, match="has 19 channels, but --channels names 18"):
        select([""] * 19, channels=tuple(CAP_19[:18]))
    assert select([""] * 19, channels=tuple(CAP_19)).ch_names == CAP_19


def test_a_mistyped_exclusion_is_refused():
    with pytest.raises(RtesiError, match=r'no channel "Fp11" to exclude\. Did you mean "Fp1"'):
        select(CAP_19, exclude=("Fp11",))


@pytest.mark.parametrize(
    ("unit", "volts"),
    [
        ("microvolts", 1e-6),
        ("uV", 1e-6),
        ("\N{MICRO SIGN}V", 1e-6),
        ("-6", 1e-6),
        ("mV", 1e-3),
        ("Volts", 1),
        ("", None),
    ],
)
def test_declared_units(unit, volts):
    assert declared_volts(unit, "Amp") == volts


def test_a_unit_that_is_no_voltage_is_refused():
    with pytest.raises(RtesiError, match=r'"counts", which is no voltage.*--unit'):
        declared_volts("counts", "Amp")
    for typed in ("furlongs", "0", "-6", "nan"):
        with pytest.raises(RtesiError, match="not a unit of voltage"):
            typed_volts(typed)


def test_an_undeclared_unit_is_told_from_the_signals_size():
    eeg = np.random.default_rng(0).normal(0, 2e-5, (19, 5))
    assert [guess_volts(values) for values in (eeg, 1e6 * eeg, 0 * eeg)] == [1, 1e-6, None]


@pytest.mark.parametrize(("size", "warned"), [(2e-5, False), (20, True), (2e-11, True), (0, True)])
def test_a_signal_of_impossible_size_gets_a_warning(caplog, size, warned):
    check_size(np.random.default_rng(0).normal(0, size, (19, 100)), "Check the unit.")
    assert ("Check the unit." in caplog.text) == warned
