import torch

from tests.parts.builders import doubles
from tests.support import assert_close
from torchpenal.network.world import World
from torchpenal.tuning.extrapolation import Extrapolation, History, Variable, distance


def run(rates, windows):
    """Windows of `x = 1 + rates (x - 1)` from zero."""
    x, extrapolation = torch.zeros(1, len(rates)).double(), Extrapolation()
    variables = [Variable(x, doubles(1.0), History())]
    extrapolation.restart(variables)
    for _ in range(windows):
        variables[0].past.start = x.clone()
        x.copy_(1 + doubles(rates) * (x - 1))
        residual = distance(variables, [variables[0].past.start], World())
        extrapolation.extrapolate(variables, residual, World())
    return extrapolation, variables


def test_a_linear_map_is_solved_in_a_few_windows():
    assert_close(run([0.9, 0.5], 4)[1][0].value, [[1, 1]], atol=1e-6)


def test_a_fixed_point_that_repels_is_not_jumped_to():
    assert_close(run([1.5], 3)[1][0].value, [[1 - 1.5**3]])


def test_an_extrapolation_that_did_harm_is_undone():
    extrapolation, variables = run([0.9, 0.5], 2)
    assert extrapolation.undo_if_worse(variables, residual=100.0)
    assert_close(variables[0].value, [[1 - 0.9**2, 1 - 0.5**2]])
