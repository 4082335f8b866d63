"""The shipped configs against known values, solved here with SciPy alone."""

import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import splu

from pbmor_cli import limits
from pbmor_cli.config import Config, parse_override, read_source
from tests.config.building import CONFIGS, config, dense, refusal
from tests.shared_data import data_file


def example(name, *settings):
    return Config(read_source(CONFIGS / f"{name}.yaml", map(parse_override, settings)))


def first_two_levels(system, s1, s2, sample):
    def solve(s, block):
        return splu(sp.csc_array(system.K.at(s, sample))).solve(block.astype(complex))

    X1 = solve(s1, dense(system.B, s1, **sample))
    X2 = solve(s2, np.hstack([N.at(s1, sample) @ X1 for N in system.N]))
    return dense(system.C, s1, **sample) @ X1, dense(system.C, s2, **sample) @ X2


def test_rod_values():
    G1, G2 = first_two_levels(example("heated_rod").system, 0.2j, 1j, {"mu": 5.5})
    assert G1.item() == pytest.approx(0.37758198 - 0.36638055j, abs=1e-8)
    assert G2.item() == pytest.approx(-0.01603065 - 0.08954785j, abs=1e-8)


def test_chain_values():
    G1, G2 = first_two_levels(example("mass_spring").system, 0.2j, 1j, {"mu1": 1, "mu2": 0.5})
    assert G1[0, 0] == pytest.approx(-0.10636882 - 0.12920635j, abs=1e-8)
    assert G2[0, 0] == pytest.approx(-2.3728369e-4 - 1.4050379e-4j, abs=1e-11)
    assert G2[1, 3] == pytest.approx(-1.2330869e-5 + 4.6302095e-5j, abs=1e-12)


def test_a_large_rod_stays_sparse():
    system = example("heated_rod", "constants.n=2e5").system
    assert [A.nnz for A in system.K.matrices] == [200_000, 599_998, 200_000, 200_000]


def test_rail_is_the_published_model():
    path = data_file("rail_bilinear/ODE_unit_matrices_109.mat")
    built = example("steel_rail", f"files.rail={path}")
    system, r, sample = built.system, 1 / (7620 * 654), {"lambda": 26.4}
    raw = {k: sp.csr_array(v).toarray() for k, v in scipy.io.loadmat(path).items() if k[0] != "_"}
    K = 2j * raw["M"] + r * (26.4 * raw["S"] + 7.0164 * raw["M_GAMMA_6"])
    B = r * np.vstack([0.02 * raw[f"B_{j}"] for j in range(6)] + [7.0164 * raw["B_6"]]).T
    assert_allclose(dense(system.K, 2j, **sample), K, rtol=1e-13)
    assert_allclose(dense(system.B), B, rtol=1e-13)
    for j in range(6):
        assert_allclose(dense(system.N[j]), -r * raw[f"M_GAMMA_{j}"], rtol=1e-13)
    assert not system.N[6]
    y = [3 * 60 - 4 - 22, 2 * 63 - 2 - 3, 51 - 43, 55 - 47, 2 * 92 - 9 - 16, 3 * 83 - 10 - 15 - 34]
    assert_allclose(dense(system.C) @ np.arange(1, 110), y)
    assert built.evaluation(system).levels == 2
    assert built.simulation(system).times[-1] == 4500


def test_rail_without_its_data_says_how_to_point_at_it():
    assert "--set files.rail=PATH" in refusal(lambda: example("steel_rail").system)


def test_the_documented_config_builds():
    page = (CONFIGS.parent / "docs" / "config.md").read_text(encoding="utf-8")
    built = config(re.search(r"```yaml\n(.*?)```", page, re.DOTALL)[1])
    system = built.system
    assert (system.order, len(built.reduction(system).chains)) == (500, 6)
    assert built.evaluation(system).omega.size == 200
    assert built.simulation(system).times[-1] == 10


def test_the_documented_limits_are_the_real_ones():
    page = (CONFIGS.parent / "docs" / "limits.md").read_text(encoding="utf-8")
    documented = dict(re.findall(r"^\| `(\w+)` \| ([\d,]+) \|", page, re.MULTILINE))
    real = {k: f"{v.most:,}" for k, v in vars(limits).items() if isinstance(v, limits.Limit)}
    assert documented == real
