"""A channel that reads other channels looks faulty whenever they are. So it must gain clearly by them."""

import torch
from torch import Tensor
from torch.nn import functional

from tsad import tuned
from tsad.kernels.heads import Curve, Line, gathered, outputs
from tsad.members.conditional.features import Features
from tsad.members.conditional.regression import Samples, mean_where, student_loss
from tsad.members.conditional.scoring import ConditionalScoring


def falling_back(
    of_inputs: ConditionalScoring, features: Features, line: Line, curve: Curve, held_out: Samples
) -> tuple[Line, Curve]:
    """With the line and curve of the view "inputs" in each channel that does nearly as well by those."""
    plain_line, plain_curve = of_inputs.line_and_curve
    room = line.columns.shape[1] - plain_line.columns.shape[1]
    if room < 0 or plain_curve.second.shape != curve.second.shape:
        return line, curve
    *of_columns, floor = (each.cpu() for each in plain_line)
    columns, *of_columns = (functional.pad(each, (0, room)) for each in of_columns)
    plain_line = Line._make([features.columns_of_inputs(columns), *of_columns, floor])
    plain_curve = Curve._make(each.cpu() for each in plain_curve)
    plain_curve = plain_curve._replace(first=functional.pad(plain_curve.first, (0, room)))

    rows = Samples._make(part.cpu() for part in held_out)
    gains = _loss(line, curve, rows) < _loss(plain_line, plain_curve, rows) - tuned.OTHERS_GAIN

    def chosen(ours: Tensor, plain: Tensor) -> Tensor:
        return torch.where(gains.view(-1, *[1] * (ours.dim() - 1)), ours, plain)

    return Line._make(map(chosen, line, plain_line)), Curve._make(map(chosen, curve, plain_curve))


def _loss(line: Line, curve: Curve, rows: Samples) -> Tensor:
    expected, variance, _ = outputs(gathered(rows.table, line.columns), line, curve)
    return mean_where(student_loss(rows.values.T - expected, variance.sqrt()), rows.mask.T)
