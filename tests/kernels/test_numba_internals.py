"""A name that Numba drops costs only its own feature."""

import pkgutil
from types import SimpleNamespace

import numba
import pytest

from tests.hiding import hide, private_names
from torchfractal.kernels import jit, loading, numba_internals

NAMES = private_names(numba_internals)


def test_this_numba_has_them_all():
    assert len(NAMES) > 10
    assert all(pkgutil.resolve_name(f"numba.core.{name}") for name in NAMES)


@pytest.mark.parametrize("name", NAMES)
def test_kernels_work_without(name, small, monkeypatch):
    small.without_servers()
    hide(monkeypatch, numba_internals, name)
    monkeypatch.setattr(jit, "_OPTIONS", numba_internals.OPTIONS)
    is_for_sharing = name.startswith(
        ("compiler:CompileResult", "dispatcher:", "serialize:")
    ) or name.endswith("_nrt")
    assert small.start().work(2) == 21
    assert any(small.cache.glob("kernels/*.bin")) != is_for_sharing
    assert small.start().work(2) == 21
    assert is_for_sharing or not loading.misses

    if name.startswith(("base:", "codegen:")):  # A server then compiles as Numba does.
        numba_internals.optimise_only(untouched := SimpleNamespace())
        assert not vars(untouched)
    if name.startswith("cgutils:"):
        with pytest.raises(RuntimeError, match="unset NUMBA_BOUNDSCHECK"):
            numba_internals.check_bounds(None, None, 0, 1)
    if is_for_sharing or name.startswith("registry:"):
        monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
        with pytest.raises(RuntimeError, match="unset NUMBA_DISABLE_JIT"):
            small.report()
