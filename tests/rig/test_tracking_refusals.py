"""Set points that a noisy log cannot show to be within reach."""

import re

import numpy as np
import pytest
from scipy.signal import lfilter

import fastlqg as fl


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_a_refusal_names_the_direction_that_the_log_does_not_show(order, seed):
    """The gain barely answers 'feed' and 'steam' in the ratio 1 : 2, and one state never does."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, (30, 2)), 50, axis=0)
    y = lfilter([0, 0.03], [1, -0.97], u @ np.array([[2, -1], [3, -1.502]]).T, axis=0)
    y += 0.1 * rng.normal(size=y.shape)
    table = dict(zip(("feed", "steam", "a", "b"), np.hstack([u, y]).T, strict=True))
    data = fl.load(table, u="feed,steam", y="a,b", dt=1)
    with pytest.raises(fl.DataError, match="move 'feed' and 'steam' together") as refusal:
        fl.design(data, 1, 1, track=True, order=order, report=False)
    ratio = float(re.search(r"ratio 1 : (\S+),", str(refusal.value))[1])
    assert ratio == pytest.approx(2, rel=0.15)
