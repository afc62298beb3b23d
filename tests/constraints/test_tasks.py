"""A layer with units for each of several tasks gets a bound for each task."""

import pytest
import torch
from sklearn.metrics import precision_score, recall_score
from torch import nn

import torchpenal as tp


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("classes", [None, [2]])
@pytest.mark.parametrize(
    ("rate", "score"), [("recall", recall_score), ("precision", precision_score)]
)
def test_each_class_of_each_task_is_bounded(rate, score, classes, pooled):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(6, 5 * 3), nn.Unflatten(1, (5, 3)))
    x, y = torch.randn(400, 6), torch.randint(3, (400, 5))
    data = tp.AgentData([(x, y)])
    options = {"pooled": True, "data": data} if pooled else {}
    bound = getattr(tp.constraints, rate)(0.9, classes=classes, **options)
    report = tp.evaluate(model, tp.Problem(lambda m, b: m(b[0]).mean(), [bound]), data)
    pairs = zip(y.T, model(x).argmax(2).T, strict=True)
    worst = min(score(*pair, labels=classes, average=None).min() for pair in pairs)
    assert report.max_violation == pytest.approx(0.9 - worst)


def test_one_scorer_of_each_labels_own_features_does_not_pool_them():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(6, 5 * 2), nn.Unflatten(1, (5, 2)), nn.Linear(2, 1))
    x, y = torch.randn(400, 6), torch.randint(2, (400, 5))
    problem = tp.Problem(lambda m, b: m(b[0]).mean(), [tp.constraints.recall(1.0)])
    worst = recall_score(y, model(x)[..., 0] > 0, average=None).min()
    report = tp.evaluate(model, problem, tp.AgentData([(x, y)]))
    assert report.max_violation == pytest.approx(1 - worst)


def test_an_option_that_does_not_exist_is_refused():
    with pytest.raises(TypeError, match="ignore"):
        tp.constraints.precision(0.9, ignore=255)
