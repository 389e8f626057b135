import logging

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxbeta.runtime import compiling


def test_options_for_quick_compilation_are_used_or_their_loss_is_logged(caplog):
    has = compiling.xla_has.__wrapped__
    with caplog.at_level(logging.INFO, "jaxbeta"):
        assert has("xla_backend_optimization_level", 1) and has("xla_cpu_prefer_vector_width", 512)
        assert has("xla_cpu_parallel_codegen_split_count", 4) and not caplog.text
        assert not has("xla_cpu_withdrawn", 1) and "xla_cpu_withdrawn" in caplog.text
    assert has("xla_cpu_use_fusion_emitters", False) or jax.__version_info__ >= (0, 11)


@pytest.mark.parametrize("compiled", [compiling.quick_jit, compiling.heavy_jit])
def test_the_compilers_memory_is_released_after_each_compilation_and_only_then(
    monkeypatch, compiled
):
    releases, release = [], compiling.release_freed_memory
    monkeypatch.setattr(compiling, "release_freed_memory", lambda: releases.append(release()))
    doubled = compiled(lambda x: 2 * x)
    for length, count in ((3, 1), (3, 1), (4, 2), (3, 2)):
        assert_array_equal(doubled(np.ones(length)), np.full(length, 2))
        assert len(releases) == count


def test_a_program_that_was_lowered_ahead_is_traced_once():
    traces = []
    doubled = compiling.quick_jit(lambda x: traces.append(x) or 2 * x)
    doubled.lower(np.ones(3))
    assert_array_equal(doubled(np.ones(3)), np.full(3, 2))
    assert len(traces) == 1


def test_an_accelerator_gets_none_of_the_cpus_options(monkeypatch):
    given = []

    def jit(function, compiler_options):
        given.append(compiler_options)
        return function

    monkeypatch.setattr(compiling, "jit", jit)
    monkeypatch.setattr(compiling, "xla_has", lambda option, value: True)
    program = compiling.quick_jit(lambda x: x, optimised=False)
    committed = jax.device_put(np.ones(3), jax.local_devices(backend="cpu")[0])
    with jax.default_device("gpu"):
        program(np.ones(3))
        program(committed)
    assert given[0] == {} and given[1]["xla_backend_optimization_level"] == 0
