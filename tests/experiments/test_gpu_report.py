"""Launches and waits are counted as by hand, on a small program in XLA's notation."""

from types import SimpleNamespace

import numpy as np
import pytest

from experiments.gpu import launches
from experiments.gpu.comparison import agree
from experiments.gpu.compile_report import uncovered

HLO = """HloModule example

%test (p: s32[]) -> pred[] {
  %p = s32[] parameter(0)
  ROOT %less = pred[] fusion(%p), kind=kLoop, calls=%fused
}

%step (p: s32[]) -> s32[] {
  %p = s32[] parameter(0)
  %copy.1 = f64[10,100]{1,0} copy(%p)
  ROOT %sum = (s32[], /*index=1*/f64[4]{0}) fusion(%copy.1), kind=kLoop, calls=%fused
}

%nothing (p: s32[]) -> s32[] {
  ROOT %p = s32[] parameter(0)
}

%rare (p: s32[]) -> s32[] {
  %sort.1 = s32[8]{0} sort(%p), to_apply=%test
  %a = s32[] fusion(%p), kind=kLoop, calls=%fused
  ROOT %b = s32[] fusion(%a), kind=kLoop, calls=%fused
}

%round (p: s32[]) -> s32[] {
  %loop = s32[] while(%p), condition=%test, body=%step, metadata={op_name="vmap(burst)/while"}TURNS
  ROOT %cond = s32[] conditional(%p), true_computation=%rare, false_computation=%nothing
}

ENTRY %main (p: s32[]) -> s32[] {
  %first = s32[] fusion(%p), kind=kLoop, calls=%fused
  ROOT %loop = s32[] while(%p), condition=%test, body=%round, metadata={op_name="f/search/while"}
}
"""


def test_a_burst_of_known_length_needs_no_wait():
    step = launches.step_of(
        HLO.replace("TURNS", ', backend_config={"known_trip_count":{"n":"32"}}')
    )
    assert step == (2 + 1 / 32, 2 / 32, 3, 8000)


def test_a_burst_that_tests_for_work_waits_in_every_step():
    assert launches.step_of(HLO.replace("TURNS", "")) == (3 + 1 / 32, 1 + 2 / 32, 3, 8000)


def test_a_program_without_a_search_is_refused():
    with pytest.raises(ValueError, match="one loop named"):
        launches.step_of(HLO.replace("search", "other"))


def test_approximations_without_a_margin_are_named():
    ptx = "div.rn.f64; div.full.ftz.f32; tanh.approx.f32; lg2.approx.ftz.f32; rcp.approx.ftz.f64"
    assert uncovered(ptx) == ["lg2.approx.f32", "tanh.approx.f32"]


def test_results_disagree_if_a_bound_is_false_or_a_proof_is_missing():
    def result(lower_bound, fun, certified=True):
        return SimpleNamespace(lower_bound=lower_bound, fun=fun, certified=np.bool_(certified))

    assert agree(result(0.9, 1), result(0, 2, False))
    assert not agree(result(0, 2, False), result(0.9, 1))
    assert not agree(result(1.9, 2), result(0.9, 1))
