"""A picture of the network, with each agent coloured by its worst violation."""

import io
import math

import networkx as nx
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from torchpenal.network.network import Network
from torchpenal.training.reports.results import Evaluation

WIDTH, HEIGHT = 620, 420  # twice what a card shows, so lines and letters are heavy
MET, FREE, SLIGHT, WORST = (70, 140, 200), (200, 200, 200), (253, 190, 110), (190, 20, 30)
_MARGIN, _LEGEND = 24, 60  # pixels
_MOST_ON_A_CIRCLE, _MOST_DRAWN, _MOST_LINKS, _MOST_CELLS = 30, 200, 2000, 2400


def _levels(evaluation: Evaluation, count: int) -> np.ndarray:
    """Each agent's worst unmet violation: 0 if it meets all that it holds, -1 if it holds none."""
    levels = np.full(count, -1.0)
    for result in evaluation.results:
        holders, violations = result.holders.numpy(), result.violations.numpy()
        unmet = np.where(violations <= result.tolerance, 0.0, violations)
        levels[holders] = np.maximum(levels[holders], np.where(np.isnan(unmet), np.inf, unmet))
    return levels


def _colours(levels: np.ndarray, worst: float) -> np.ndarray:
    share = (levels / (worst or 1)).clip(0, 1)[:, None]
    colours = (1 - share) * SLIGHT + share * WORST
    colours[levels == 0], colours[levels < 0] = MET, FREE
    return colours.round().astype(np.uint8)


def _draw_graph(image: Image.Image, network: Network, colours: np.ndarray) -> None:
    count, links = len(colours), network.global_links.incoming.tocoo()
    ends = np.unique(np.sort(np.stack([links.row, links.col], 1)), axis=0)
    ends = ends[:: math.ceil(len(ends) / _MOST_LINKS) or 1].tolist()
    angles = 2 * np.pi * np.arange(count) / count
    places = np.stack([np.sin(angles), -np.cos(angles)], 1)
    if count > _MOST_ON_A_CIRCLE:
        graph = nx.empty_graph(count)
        graph.add_edges_from(ends)
        found = nx.spring_layout(graph, pos=dict(enumerate(places)), iterations=20, seed=0)
        places = np.array([found[agent] for agent in range(count)])
    middle = np.array([WIDTH, HEIGHT - _LEGEND]) / 2
    points = (middle + places * (middle - _MARGIN)).tolist()
    draw, radius = ImageDraw.Draw(image), 19 if count <= _MOST_ON_A_CIRCLE else 6
    for first, second in ends:
        draw.line([*points[first], *points[second]], fill=(175, 175, 175), width=2)
    font = ImageFont.load_default(24)
    for agent, ((x, y), colour) in enumerate(zip(points, colours.tolist(), strict=True)):
        draw.ellipse([x - radius, y - radius, x + radius, y + radius], fill=tuple(colour))
        if count <= _MOST_ON_A_CIRCLE:
            ink = "black" if sum(colour) > 450 else "white"
            draw.text((x, y), str(agent), fill=ink, font=font, anchor="mm")


def _draw_grid(image: Image.Image, colours: np.ndarray) -> None:
    size = (WIDTH - 2 * _MARGIN, HEIGHT - _LEGEND - 2 * _MARGIN)
    columns = math.ceil(math.sqrt(len(colours) * size[0] / size[1]))
    cells = np.full((math.ceil(len(colours) / columns), columns, 3), 255, dtype=np.uint8)
    cells.reshape(-1, 3)[: len(colours)] = colours
    image.paste(Image.fromarray(cells).resize(size, Image.Resampling.NEAREST), (_MARGIN, _MARGIN))


def network_picture(network: Network, evaluation: Evaluation) -> bytes:
    """A PNG. A large network is a grid, whose cells show the worst of consecutive agents."""
    count = network.num_agents
    levels = _levels(evaluation, count)
    worst = float(levels[np.isfinite(levels)].max(initial=0))
    image = Image.new("RGB", (WIDTH, HEIGHT), "white")
    caption = f"{int((levels > 0).sum()):,} of {count:,} agents in violation"
    if count <= _MOST_DRAWN:
        _draw_graph(image, network, _colours(levels, worst))
    else:
        per_cell = math.ceil(count / _MOST_CELLS)
        cells = np.maximum.reduceat(levels, np.arange(0, count, per_cell))
        _draw_grid(image, _colours(cells, worst))
        caption += f" ({per_cell:,} a cell)" if per_cell > 1 else ""
    draw, font = ImageDraw.Draw(image), ImageFont.load_default(23)
    draw.text((_MARGIN, HEIGHT - _LEGEND), caption, fill="black", font=font)
    keys = [(MET, "met"), (FREE, "holds none")]
    if (levels > 0).any():
        keys += [(SLIGHT, "barely out"), (WORST, f"by {worst:.2g}" if worst else "NaN")]
    x, y = float(_MARGIN), HEIGHT - _LEGEND // 2
    for colour, words in keys:
        draw.rectangle([x, y + 6, x + 16, y + 22], fill=colour)
        draw.text((x + 22, y), words, fill="black", font=font)
        x += 44 + draw.textlength(words, font)
    png = io.BytesIO()
    image.save(png, "PNG", compress_level=1)
    return png.getvalue()
