"""Random combinations of features agree with themselves in other units, mirrored and split.

benchmarks/invariance.py holds the features and the checks. Any feature there is drawn here.
"""

import pytest
from invariance import FEATURES, Draw, examine

SEED, POOL = 0, 100


def covering_draws():
    """Return a few draws that have every feature between them."""
    pool, missing, chosen = [Draw(SEED, number) for number in range(POOL)], set(FEATURES), []
    while missing:
        chosen.append(max(pool, key=lambda draw: len(missing & set(draw.features))))
        assert missing & set(chosen[-1].features), f"no draw has {missing}"
        missing -= set(chosen[-1].features)
    return chosen


@pytest.mark.parametrize("draw", covering_draws(), ids=lambda draw: "-".join(draw.features))
def test_a_draw_converges_and_passes_every_check(draw):
    assert examine(draw) == ([], [])
