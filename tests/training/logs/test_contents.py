"""The overview, the picture, the report's text and the settings in a run's log."""

import io

import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.plugins.hparams import metadata

import torchpenal as tp
from tests.support import read_log
from torchpenal.training.logs import picture


def run(folder, bounds, name="cap"):
    """A run that stays at w = 0."""
    cap = tp.Inequality(lambda w, _, bound: w - bound, args=(bounds,), name=name)
    agents, ring = tp.Agents(torch.tensor(0.0), len(bounds)), tp.topologies.ring(len(bounds))
    problem = tp.Problem(lambda w, _: w**2, [cap])
    method = tp.PenalizedDiffusion(agents, tp.Network(ring), problem, lr=1e-9, eta=1)
    tp.fit(method, steps=2, log_dir=folder)
    return read_log(folder)


def test_the_overview_sorts_first_and_shows_the_room_that_is_left(tmp_path):
    log = run(tmp_path, torch.tensor([3.0, 2.0, 4.0]))
    assert min(log.Tags()["tensors"]) == "Overview/1. cost"
    assert log.Scalars("Overview/3a. cap - bound")[-1].value == -2


@pytest.mark.parametrize("count", [4, 40, 5000])
@pytest.mark.parametrize("violated", [False, True])
def test_the_picture_shows_a_single_violator_among_any_number(count, violated, tmp_path):
    bounds = torch.ones(count)
    bounds[-1] = -1 if violated else 1
    png = run(tmp_path, bounds).Tensors("Overview/6. network")[-1].tensor_proto.string_val[-1]
    above_legend = np.array(Image.open(io.BytesIO(png)))[:-60]
    assert (above_legend == picture.MET).all(-1).any()
    assert (above_legend == picture.WORST).all(-1).any() == violated


@pytest.mark.filterwarnings("ignore:html5lib")
def test_a_name_stays_text_in_the_report_and_the_settings_add_no_run(tmp_path):
    from tensorboard.plugin_util import markdown_to_safe_html

    name = "``` ![a](b) <em>"
    log = run(tmp_path, -torch.ones(3), name)
    page = markdown_to_safe_html(log.Tensors("report/text_summary")[0].tensor_proto.string_val[0])
    assert "``` ![a](b) &lt;em&gt;" in page and "<img" not in page and "<em>" not in page
    content = log.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    found = metadata.parse_session_start_info_plugin_data(content).hparams
    assert (found["lr"].number_value, found["links"].number_value) == (1e-9, 3)
    assert found["constraints"].string_value == name
    assert len(list(tmp_path.rglob("events.*"))) == 1
