"""A conditional network's errors, and what is judged of them: their size in spreads, and their jitter."""

from typing import NamedTuple

import torch
from torch import Tensor

from tsad import tuned
from tsad.kernels.engine import CPU, Engine
from tsad.kernels.gaussian import Gaussian
from tsad.kernels.judgement import compressed
from tsad.kernels.mahalanobis import conditional_means
from tsad.kernels.residuals import jitter
from tsad.preprocessing.moving import lagged
from tsad.preprocessing.span import Span


class Baseline(NamedTuple):
    """Each (rows, channels), in the channels' standard deviations."""

    level: Tensor
    """The usual error lately."""
    scatter: Tensor
    """How far a day's error has strayed from it, which widens the spread."""


class Errors(NamedTuple):
    """Each (rows, channels), in the channels' standard deviations."""

    error: Tensor
    """The value less the expected one."""
    spread: Tensor
    valid: Tensor | None
    """False where an error is no evidence. None if all are, and one column if the channels are alike."""
    learnt: Tensor | None = None
    """The part of the spread's square that is noise, as learnt. The rest is room for what was guessed."""

    def standardised(self, engine: Engine, baseline: Baseline | None = None) -> Tensor:
        """In spreads, and compressed beyond the knee so that a spike does not fill a whole average."""
        error, spread = self.error, self.spread
        if baseline is not None:
            error, spread = error - baseline.level, spread.hypot(baseline.scatter)
        sizes = compressed(error, spread, tuned.KNEE, engine)
        return sizes if self.valid is None else sizes.mul_(self.valid)

    def jitter(self, usual: Tensor | float, span: Span | None, engine: Engine = CPU) -> Tensor:
        """How much more than usual each error differs from the one before, which no offset changes.

        It is bounded, so that only a lasting change adds up. It fades where the spread was widened by a
        guess, since errors are then no quieter for being smaller than it. With no `span` it is one stretch.
        """
        place = torch.arange(len(self.error), device=engine.device) if span is None else span.place
        learnt = self.spread.square() if self.learnt is None else self.learnt
        usual = usual if isinstance(usual, Tensor) else self.error.new_tensor(usual)
        excess = jitter(self.error, self.spread, learnt, usual, place, engine)
        if self.valid is None:
            return excess
        return excess.mul_(self.valid & lagged(self.valid, 1, None if span is None else span.boundaries))


def completed(errors: Tensor, valid: Tensor | None, gaussian: Gaussian, engine: Engine) -> Tensor:
    """The errors, with what its row's others predict in place of each that is missing.

    It cannot just be left out of a mean: over different rows, two channels' means need not agree.
    """
    if valid is None:
        return errors
    return conditional_means(errors, valid | ~valid.any(1, keepdim=True), gaussian, engine)
