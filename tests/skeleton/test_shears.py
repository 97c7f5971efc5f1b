"""The shears of stored skeletons."""

import numpy as np
import pytest

from pymc_zigzag.graph.layout import Block, Layout
from pymc_zigzag.maps.reparameterization import IDENTITY
from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.skeleton import stored
from pymc_zigzag.skeleton.paths import Departure

SHEAR = np.array([1, 0, 0.5, 2.0, 0.3, 0.0, 1.5, 0.0])  # From coordinate 0 to coordinate 1.


def unpacked(shear):
    plain = Departure(Whitening.diagonal(np.zeros(2), np.ones(2)), np.ones(2), IDENTITY, None)
    packed = np.r_[stored.pack_departure(plain), 4, 1, shear]
    return packed, stored.unpack_departure(packed, Layout((Block("x", "x", (2,), "float64", ""),)))


def test_a_shear_is_applied_and_stored_again_as_it_was():
    packed, departure = unpacked(SHEAR)
    bent = departure.reparameterization(np.array([[2.0, 1.0]]))
    np.testing.assert_allclose(bent, [[2.0, 1 + 0.3 * 0.75 + 1.5 * 1.25]])
    assert departure.version == 4
    np.testing.assert_equal(stored.pack_departure(departure), packed)


@pytest.mark.parametrize(("entry", "value"), [(0, 2), (1, -1), (1, 0.5), (0, 0), (3, 0.0)])
def test_an_impossible_shear_is_refused(entry, value):
    with pytest.raises(ValueError, match="damaged"):
        unpacked(np.where(np.arange(len(SHEAR)) == entry, value, SHEAR))
