"""Which processor code is compiled for: this very one, or every x86-64 with certain instructions."""

import functools

import llvmlite.binding as llvm
import numba

NATIVE = "native"

# Levels of the x86-64 psABI, best first, each with the features that LLVM may use in it.
_V3 = "cx16 popcnt sahf sse3 sse4.1 sse4.2 ssse3 avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave"
_LEVELS = {"x86-64-v4": f"{_V3} avx512f avx512bw avx512cd avx512dq avx512vl", "x86-64-v3": _V3}


def runnable() -> list[str]:
    """The processors whose code runs here, best first."""
    features = set(_features())
    return [NATIVE, *(level for level in _levels() if features.issuperset(_LEVELS[level].split()))]


def portable() -> list[str]:
    """The processors to compile for, so that this machine and most others of its kind find their code."""
    return _levels() if len(runnable()) > 1 else [*_levels(), NATIVE]


def identity(processor: str) -> tuple[object, ...]:
    """All that tells the code for ``processor`` from that for another."""
    if processor != NATIVE:
        return _triple(), processor
    name, features, has_avx = _overrides()
    return (
        _triple(),
        name or llvm.get_host_cpu_name(),
        (_features(), has_avx) if features is None else features,
    )


def describe(processor: str) -> str:
    known_by = {"x86-64-v4": "x86-64 with AVX-512", "x86-64-v3": "x86-64 with AVX2"}
    return known_by.get(processor) or numba.config.CPU_NAME or f"this model ({llvm.get_host_cpu_name()})"


def variables(processor: str) -> dict[str, str]:
    """The environment variables that make Numba compile for ``processor``."""
    return {} if processor == NATIVE else {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": ""}


def has_wide_registers() -> bool:
    """Whether this process compiles for AVX-512, whose registers hold 16 floats."""
    name, features, has_avx = _overrides()
    if features is None:
        return has_avx and "avx512f" in _features()
    return name == "x86-64-v4" or "+avx512f" in features


def may_have_tf32() -> bool:
    """oneDNN has it only with the later versions of Intel's matrix unit."""
    return not _features() or "amx-fp16" in _features() or "amx-tf32" in _features()


def _levels() -> list[str]:
    """Empty if the user has told Numba which instructions to use."""
    name, features, has_avx = _overrides()
    is_chosen = name is not None or features is not None or (not has_avx and "avx" in _features())
    return list(_LEVELS) if _triple().startswith("x86_64") and not is_chosen else []


def _overrides() -> tuple[str | None, str | None, bool]:
    return numba.config.CPU_NAME, numba.config.CPU_FEATURES, bool(numba.config.ENABLE_AVX)


_triple = functools.cache(llvm.get_process_triple)


@functools.cache
def _features() -> list[str]:
    try:
        return sorted(name for name, present in llvm.get_host_cpu_features().items() if present)
    except RuntimeError:  # LLVM cannot tell on some systems.
        return []
