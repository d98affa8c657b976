from itertools import combinations, product

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mdsl.methods.scenarios.pairs import fewest_pairs
from mdsl.runtime.clock import Clock


def ties_all(values, pairs):
    """Each two scenarios are joined by ties that differ only where they do."""
    for one, other in combinations(range(values.shape[1]), 2):
        same = values[:, one] == values[:, other]
        usable = [pair for pair in pairs if (values[same, pair[0]] == values[same, pair[1]]).all()]
        reached = {one}
        for _ in usable:
            reached |= {end for pair in usable if reached & set(pair) for end in pair}
        if other not in reached:
            return False
    return True


@given(st.lists(st.tuples(*[st.integers(0, 2)] * 3), min_size=1, max_size=7), st.booleans())
def test_the_pairs_are_enough_and_none_can_go(scenarios, doubled):
    scenarios = [(*own, k) for own in scenarios[:4] for k in (0, 1)] if doubled else scenarios
    values = np.array(scenarios, float).T
    pairs = fewest_pairs(values, Clock()).T.tolist()
    assert ties_all(values, pairs)
    assert not any(ties_all(values, pairs[:k] + pairs[k + 1 :]) for k in range(len(pairs)))


def test_independent_draws_are_paired_with_their_neighbours():
    values = np.array(list(product(range(10), repeat=3)), float).T
    assert fewest_pairs(values, Clock()).shape == (2, 3 * 900)
