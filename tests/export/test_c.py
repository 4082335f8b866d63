import ctypes
import math
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from pbmor_cli.export import export
from tests.export.cases import CASES, HOSTILE, SPAN, TIMES, mu, u
from tests.export.programs import cc, needs_cc, share_of_peak
from tests.models import system_from

pytestmark = needs_cc
BAD_PARAMETER, BAD_STEP, LONG_DELAY, SINGULAR, NOT_FINITE, NOT_READY = range(1, 7)


@pytest.mark.parametrize("name", CASES)
def test_every_kind_of_model_converges_at_second_order_or_better(compiled, name):
    model, expected = compiled(CASES[name].system), CASES[name].expected
    coarse, fine = (
        share_of_peak(model.run([mu], u, SPAN, every * len(TIMES))[every - 1 :: every], expected)
        for every in (10, 40)
    )
    assert fine < min(1e-5, coarse / 14)


def test_four_stages_follow_a_smooth_input_with_long_steps(compiled):
    model = compiled(system_from("s + 2", "1", "1", ["1"]), "-DROM_STAGES=4")
    times = np.linspace(0, 3, 31)[1:]
    exact = solve_ivp(
        lambda t, x: -2 * x + np.cos(3 * t) * (x + 1), (0, 3), [0], "DOP853", times, rtol=1e-11
    )
    y = model.run(None, lambda t: [np.cos(3 * t)], 3, 30, fractions=(0, 0.5, 1))
    assert share_of_peak(y, exact.y.T) < 2e-5


def test_one_huge_step_lands_on_the_steady_state(compiled):
    model = compiled(system_from("s*eye(2) + diag(vstack(1, 1e9))", "ones(2, 1)", "eye(2)"))
    assert_allclose(model.run(None, lambda t: [1], 1e12, 1), [[1, 1e-9]], rtol=1e-10)


def test_delays_of_any_length_and_what_init_refuses(compiled):
    system = system_from("s + exp(-tau*s)", "1", "1", parameters={"tau": (0, 1)})
    model = compiled(system, "-DROM_HISTORY=104")

    def step_response(tau, t=2):
        echoes = [k for k in range(40) if t > k * tau]
        return sum((-1) ** k * (t - k * tau) ** (k + 1) / math.factorial(k + 1) for k in echoes)

    for tau, steps in (0, 100), (0.013, 10), (1, 200):
        y = model.run([tau], lambda t: [1], 2, steps)
        assert_allclose(y[-1], step_response(tau), rtol=1e-6)
    assert model.init([1], 0.009) == LONG_DELAY
    assert model.step([1])[0] == NOT_READY
    assert [model.init([tau], 0.1) for tau in (1.1, math.nan)] == [BAD_PARAMETER] * 2
    assert [model.init([1e-6], step) for step in (0, -1, math.inf, 1)] == [BAD_STEP] * 4

    assert model.init(None, 0.25) == 0
    assert model.step([math.nan])[0] == NOT_FINITE
    assert model.step([1]) == (0, [pytest.approx(0.25)])


def test_a_floating_model_has_no_steady_state(compiled):
    free = np.array([[0.1, -0.1], [-0.3, 0.3]])
    model = compiled(
        replace(system_from("s*eye(2) + A", "ones(2, 1)", "eye(2)", A=free), starts_steady=True)
    )
    assert model.init(None, 0.1) == 0
    assert model.step([1])[0] == SINGULAR


def test_some_parameters_are_fixed_and_the_others_stay_free(compiled):
    gain = "(1 - a)**5*log(c)/(b + c)**2 + c**b*tanh(a)/sqrt(c)"
    system = system_from("s + 1", gain, "1", parameters=dict.fromkeys("abc", (1, 5)))
    y = compiled(system, fixed={"b": 2}).run([3, 4], lambda t: [1], 1e15, 1)
    assert_allclose(y, [[-32 * np.log(4) / 36 + 8 * np.tanh(3)]], rtol=1e-12)


def test_names_stay_text(compiled, tmp_path):
    model = compiled(HOSTILE, "-trigraphs")
    for array, channels in ("input", HOSTILE.input_channels), ("output", HOSTILE.output_channels):
        for field in "name", "unit":
            texts = [getattr(channel, field).encode() for channel in channels]
            rows = ctypes.c_char * (1 + max(map(len, texts))) * len(texts)
            assert [
                row.value for row in rows.in_dll(model.library, f"rom_{array}_{field}s")
            ] == texts
    assert "#define ROM_PARAMETER_MU_3 2" in (tmp_path / "rom.h").read_text(encoding="utf-8")


def test_the_stem_starts_every_symbol_and_nothing_is_writable(tmp_path):
    export(CASES["delays"].system, tmp_path / "hot plate.c")
    cc("-O2", "-c", tmp_path / "hot plate.c", "-o", tmp_path / "plate.o")
    listing = subprocess.run(["nm", "-g", tmp_path / "plate.o"], capture_output=True, text=True)
    symbols = [line.split()[-2:] for line in listing.stdout.splitlines()]
    defined = {name.lstrip("_"): kind for kind, name in symbols if kind != "U"}
    assert {"hot_plate_init", "hot_plate_step"} <= set(defined)
    assert all(name.startswith("hot_plate_") and kind in "TRS" for name, kind in defined.items())
    assert not any("alloc" in name for _, name in symbols)


def test_long_stems_that_differ_at_their_ends_link_into_one_program(tmp_path):
    stems = [f"battery-module-thermal-network-cell-{i}" for i in (1, 2)]
    for stem in stems:
        export(system_from("s + 1", "1", "1"), tmp_path / f"{stem}.c")
    lines = [f'#include "{stem}.h"\n{stem.replace("-", "_")}_t m{stem[-1]};\n' for stem in stems]
    (tmp_path / "main.c").write_text("".join(lines) + "int main(void) { return 0; }\n")
    cc(*tmp_path.glob("*.c"), "-o", tmp_path / "main", "-lm")


def test_a_source_refuses_the_header_of_another_model(tmp_path):
    export(system_from("s + 1", "1", "1"), tmp_path / "rom.c")
    header = (tmp_path / "rom.h").read_bytes()
    export(system_from("s + 2", "1", "1"), tmp_path / "rom.c")
    (tmp_path / "rom.h").write_bytes(header)
    with pytest.raises(AssertionError, match="The header is that of another model"):
        cc("-fsyntax-only", tmp_path / "rom.c")
