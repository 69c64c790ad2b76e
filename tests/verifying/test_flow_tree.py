"""The tree of cells: its cells tile its box, and a node counts as proved only if all below it are."""

import numpy as np
import pytest

from verify._check.certificate import Rejected
from verify._check.engine.reach.terminal import OPEN, PROVED
from verify._check.sets.tree import Tree

BOX = np.array([[0.0, 4.0], [0.0, 2.0]])
# The left half is a cell. The right half is cut in the second side, and its lower part in the first again.
CUTS = np.uint8([1, 0, 2, 1, 0, 0, 0])
CELLS = [[[0, 0], [2, 2]], [[2, 1], [4, 2]], [[2, 0], [3, 1]], [[3, 0], [4, 1]]]


def tree_with(*proved):
    tree = Tree.decode(BOX, CUTS)
    tree.mark(tree.leaves[list(proved)], 1)
    return tree


def test_the_cells_come_generation_by_generation():
    tree = tree_with()
    assert tree.cells(tree.leaves).tolist() == CELLS


def test_ranks_stay_with_their_cells_whatever_the_order_of_cutting():
    tree = Tree(BOX)
    left, right = tree.cut(tree.leaves, np.array([0]))
    for node, axis in (right, 1), (left, 0):
        tree.cut(np.array([node]), np.array([axis]))
    tree.mark(tree.leaves, np.arange(1, 5))
    cuts, ranks = tree.encode()
    twin = Tree.decode(BOX, cuts)
    np.testing.assert_array_equal(twin.cells(twin.leaves), tree.cells(tree.leaves)[ranks - 1])


@pytest.mark.parametrize(
    ("proved", "expected"),
    [
        ([2], [1, OPEN, 3, 5, OPEN, PROVED, OPEN]),
        ([3], [1, OPEN, 3, 5, OPEN, OPEN, PROVED]),
        ([1, 2, 3], [1, OPEN, *[PROVED] * 5]),
        ([0, 1, 2, 3], [PROVED] * 7),
    ],
)
def test_a_node_is_proved_once_both_halves_are(proved, expected):
    assert tree_with(*proved).pruned().tolist() == expected


@pytest.mark.parametrize(
    ("box", "is_covered"),
    [
        ([[0, 3], [0, 1]], True),
        ([[0, 2], [0, 2]], True),
        ([[1, 1], [0, 2]], True),
        ([[0, 3.1], [0, 1]], False),
        ([[0, 3], [0, 1.1]], False),
        ([[2.5, 2.5], [0, 2]], False),
        ([[3.5, 3.5], [1, 1]], False),
        ([[-1, 2], [0, 2]], False),
        ([[0, 2], [0, 3]], False),
        ([[2, 0], [0, 2]], False),
    ],
)
def test_it_covers_a_box_only_with_proved_cells(box, is_covered):
    assert tree_with(0, 2).covers(np.array(box, dtype=float)) is is_covered


def test_an_open_cell_may_lie_below_the_box():
    tree = tree_with(1)
    assert all(tree.covers(np.array(box)) for box in ([[2, 4], [1, 2]], [[3, 3], [1.5, 1.5]]))
    assert not tree.covers(np.array([[1.9, 4], [1, 2]]))


@pytest.mark.parametrize(
    ("nodes", "axes"), [([4, 0], [0, 0]), ([4, 1], [0, 0]), ([4, 4], [0, 0]), ([4, 5], [0, -1]), ([4, 5], [0, 2])]
)
def test_only_open_cells_are_cut_and_only_along_their_sides(nodes, axes):
    with pytest.raises(ValueError, match="cell"):
        tree_with(0).cut(np.array(nodes), np.array(axes))


@pytest.mark.parametrize("side", [(-1e301, 0), (0, 1e301), (1, 0), (0, np.nan), (0, np.inf)])
def test_its_box_is_bounded_and_not_empty(side):
    with pytest.raises(Rejected, match="not bounded"):
        Tree(np.array([(0, 1), side]))


def test_an_interrupted_cut_leaves_it_whole(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    tree = Tree(BOX)
    with monkeypatch.context() as patch:
        patch.setattr(np, "full", interrupt)
        with pytest.raises(KeyboardInterrupt):
            tree.cut(tree.leaves, np.array([0]))
    assert tree.encode()[0].tolist() == [0]


def test_an_open_root_is_its_whole_box_and_covers_no_face_of_it():
    tree = Tree(np.array([[-2.0, 1.0]]))
    assert tree.cells(tree.leaves).tolist() == [[[-2], [1]]]
    assert not any(tree.covers(np.full((1, 2), end)) for end in (-2.0, 1.0))
