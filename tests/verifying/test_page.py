"""The HTML page of a result, and the panels of a tube's picture."""

from html.parser import HTMLParser

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from torch import nn

from verify import Answer, Plant, Requirement, load, reach, verify
from verify._model.description import inputs_at
from verify._result.tube_plot import quantity_tube

MARKUP = '<script src="x">&amp;$\\frac$'
CART = Plant.from_equations(
    ["x2", "k*force - drag + gust"],
    {"c": 0.25},
    names=[MARKUP, "speed"],
    input_names=["force"],
    definitions={"drag": "c*speed"},
    dt=0.125,
    discretisation="euler",
    parameters={"k": (0.9, 1.1)},
    disturbances={"gust": (-0.01, 0.01)},
)
START = [(0.5, 0.6), (0, 0.1)]


class Parsed(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def page_of(result, folder, **options):
    result.report(folder / "page.html", **options)
    return Parsed((folder / "page.html").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def proved():
    network = nn.Sequential(nn.Linear(2, 1, bias=False), nn.Tanh())
    network[0].weight.data = torch.tensor([[-1.0, -2.0]])
    return reach(network, CART, START, require=Requirement("abs(x1 - speed)", high=0.8, steps=(2, 6)), steps=16)


@pytest.fixture
def no_picture(monkeypatch):
    monkeypatch.setattr("verify._result.report.Verdict._picture", lambda _: None)


def test_a_page_stands_alone_and_keeps_text_as_text(proved, tmp_path):
    page = page_of(proved, tmp_path, certificate="my cart.cert", margins=MARKUP + " 6 dB")
    assert not page.tags & {"script", "link", "iframe", "a"}
    assert [link[:22] for link in page.links] == ["data:image/png;base64,"]
    for line in str(proved).splitlines():
        assert line[14:] in page.text
    expected = ["d speed/dt = k*force - drag + gust", "drag = c*speed", "c = 0.25", "Tanh()", f"{MARKUP} 6 dB"]
    expected += ["torch-sa check 'my cart.cert'", "Anything after step 16", "Rounding in the deployed controller"]
    assert [words for words in expected if words not in page.text] == []


@pytest.mark.usefixtures("no_picture")
def test_a_notebook_and_a_loaded_answer_show_the_same_claim(proved, tmp_path):
    shown = Parsed(proved._repr_html_())
    assert not shown.tags & {"html", "script"}
    proved.save(tmp_path / "a.cert")
    loaded = page_of(load(tmp_path / "a.cert"), tmp_path)
    for page in shown, loaded:
        assert "abs(x1 - speed) <= 0.8 from step 2 to step 6" in page.text
    assert "without the plant's equations" in loaded.text


@pytest.mark.usefixtures("no_picture")
def test_a_page_claims_no_more_than_its_verdict(tmp_path):
    refuted = page_of(reach([-1, -2], CART, START, bounds=[(0, 1), (-0.01, 1)], steps=9), tmp_path).text
    assert "The checker confirmed a counterexample. No start is proved." in refuted
    assert "guststep by step: " in refuted
    undecided = page_of(verify(0.0, Plant.linear(2, 1)), tmp_path).text
    assert "Nothing is proved: unstable" in undecided
    assert "torch-sa check" not in undecided
    region = page_of(verify(0.0, Plant.linear(0.5, 1), bounds=[(-1, 1)], method="flow"), tmp_path).text
    assert "From every state of the certified region the loop stays within the bounds and converges" in region


def test_a_page_is_written_without_a_picture_that_fails(proved, tmp_path, monkeypatch):
    monkeypatch.setattr(Answer, "plot", None)
    with pytest.warns(UserWarning, match="no plot was written"):
        assert not page_of(proved, tmp_path).links


def test_a_tube_is_drawn_in_seconds_with_its_inputs_and_quantities(proved):
    *_, force, quantity, _ = proved.plot(figure=Figure()).axes
    assert (force.get_ylabel(), quantity.get_xlabel()) == ("force", "time (s)")
    assert (quantity.get_xticks()[-1], quantity.get_xticklabels()[-1].get_text()) == (16, "2")
    _, ranges = quantity_tube(proved._specification.model, proved._specification.limits[0], proved.tube, 16)
    simulated = np.array([line.get_ydata() for line in quantity.lines if len(line.get_ydata()) == 17])
    assert len(simulated) > 8
    assert ((ranges[:, 0] <= simulated) & (simulated <= ranges[:, 1])).all()
    assert ranges[0] == pytest.approx([0.4, 0.6])
    assert ranges[2:7].max() <= 0.8


def test_the_inputs_are_those_that_the_controller_sends():
    def controller(y, state):
        return 10 * y + state, state

    controller.n_states = 1
    plant = Plant.from_equations(["0.5*x1 + u1"], output=["x1 + b"], parameters={"b": (0, 1)}, noise=0.5, delay=1)
    loop = reach(controller, plant, [(0, 0)], steps=1)._loop
    assert inputs_at(loop, np.array([[1.0, 77, 300]]), np.array([[0.25, 0.5]])).tolist() == [[317.5]]
