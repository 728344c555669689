"""A signal decides the exit status, wherever it finds a command."""

import signal
import time

import pytest

import tsad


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
    for _ in range(500):
        time.sleep(0.01)
    pytest.fail("the command went on")


@pytest.mark.parametrize("arrive", [plainly, in_a_library_that_wraps_it, in_a_finaliser])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_the_status_is_the_signals(cli, monkeypatch, number, arrive):
    monkeypatch.setitem(vars(tsad), "export", lambda *_, **__: arrive(number))
    handler, began = signal.getsignal(number), time.monotonic()
    outcome = cli("export", "run", "--out", "m.tsad")
    assert (outcome.status, outcome.err.strip()) == (128 + number, f"stopped by {number.name}")
    assert time.monotonic() - began < 4
    assert signal.getsignal(number) is handler
