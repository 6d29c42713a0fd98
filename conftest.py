"""Set-up shared by the tests and the docstring examples."""

import concurrent.futures
import functools
import gc
import importlib.metadata
import os
from pathlib import Path

# The suite's time goes into compiling small programs, which is several times quicker without LLVM's optimiser.
os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=4 --xla_backend_optimization_level=0"
os.environ["XLA_FLAGS"] += " --xla_cpu_parallel_codegen_split_count=1 --xla_llvm_disable_expensive_passes=true"
OLD_JAX = importlib.metadata.version("jaxlib").startswith("0.10.")
if OLD_JAX:
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"  # or each operation's call stack is written into its program
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "Agg"
gc.set_threshold(50_000, 20, 100)  # tracing makes many objects, and each full collection walks all of JAX's caches

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import source_info_util

import jaxsensi as js
from jaxsensi.kernels import backend

if OLD_JAX:  # each of some ten thousand programs would load all of MLIR's dialects into a context of its own
    from jax._src.interpreters import mlir

    mlir.make_ir_context = functools.cache(mlir.make_ir_context)


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, js=js)


@pytest.fixture(autouse=True, scope="module")
def _room_to_compile():
    """A compiled program holds hundreds of memory maps, and Linux allows a process 65,530: drop them in good time."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
    yield
    gc.collect(1)
    gc.freeze()  # or each full collection, in a test or at exit, walks through all of JAX's caches for seconds


@pytest.fixture(autouse=True)
def _one_stack_for_all_operations():
    """JAX would record the call stack at each operation that it traces, and join those as it lowers them."""
    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        short = thread.submit(source_info_util.current).result().traceback
    with source_info_util.user_context(short):
        yield


@pytest.fixture
def merges(monkeypatch):
    """Take the path of a machine with one device, which the simulated ones would hide."""
    monkeypatch.setattr(backend, "scalar_loops", lambda: True)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
