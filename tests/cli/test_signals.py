"""A signal decides the exit status, wherever it finds a command."""

import signal
import time

import pytest

import tsad
from tests.series import HUNG


def plainly(number):
    signal.raise_signal(number)


def in_a_library_that_wraps_it(number):
    try:
        signal.raise_signal(number)
    except BaseException as error:
        raise ImportError("initialisation failed") from error


def in_a_finaliser(number):
    class Doomed:
        def __del__(self):
            signal.raise_signal(number)

    Doomed()
    for _ in range(100 * HUNG):
        time.sleep(0.01)


@pytest.mark.parametrize("arrive", [plainly, in_a_library_that_wraps_it, in_a_finaliser])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_the_status_is_the_signals(cli, monkeypatch, number, arrive):
    went_on, handler = [], signal.getsignal(number)
    monkeypatch.setitem(vars(tsad), "export", lambda *_, **__: went_on.append(arrive(number)))
    outcome = cli("export", "run", "--out", "m.tsad")
    assert (outcome.status, outcome.err.strip()) == (128 + number, f"stopped by {number.name}")
    assert not went_on
    assert signal.getsignal(number) is handler
