"""What a person sees of a result."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from decsp_mpi import InputError, load_result
from tests.commands import ROOT


@pytest.fixture
def result():
    return load_result(ROOT / "tests/fixtures/format-1/result.h5")


def test_it_prints_as_a_few_lines(result):
    large = replace(result, x=np.arange(1e5), y={"a": np.ones((2, 3)), "b\x1b[2J": np.ones(4)})
    first, *rest = str(large).splitlines()
    assert first.startswith(f"{result.stop_reason} after {result.rounds:,} rounds of {result.method}")
    assert len(rest) < 11 and "\x1b" not in repr(large)
    assert "[0 1 2 3 4 5 ... 100,000 in all]" in str(large) and "'a': (2, 3)" in str(large)
    assert f"{result.summary['bytes'] + result.summary['control_bytes']:,} bytes" in str(large)


def test_plot_draws_the_trace_and_can_add_to_axes(result, tmp_path):
    pytest.importorskip("matplotlib").use("agg")
    ax = result.plot()
    assert result.plot("bits", ax=ax, label=r"$\no{formula$") is ax
    by_rounds, by_bits = ax.lines
    assert_array_equal(by_rounds.get_xydata().T, [result.trace["round"], result.trace["residual"]])
    assert_array_equal(by_bits.get_xdata(), 8 * result.trace["bytes"])
    assert ax.get_yscale() == "log"
    ax.figure.savefig(tmp_path / "trace.png")


def test_plot_names_what_it_lacks(result, monkeypatch):
    with pytest.raises(InputError, match=r"can draw only .*residual"):
        result.plot(y="loss")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(InputError, match=r"\[plot\]"):
        result.plot()
