"""Sizes beyond which a request is refused at once, before it can hang or exhaust the memory."""

import os
from pathlib import Path

MAX_TERMS = 100_000  # that one interaction or power in a formula may expand to
MAX_FACTORS = 12  # categorical ones in a term, whose coding takes time exponential in their number
MAX_TAUS = 2_000
MAX_ALPHAS = 10_000
MAX_IRW_STEPS = 1_000
MAX_LAGS = 100_000
MAX_DRAWS = 1_000_000
MAX_DIGITS = 20
MAX_ABSORBED = 30
MAX_BASIS = 1_000  # functions of one smooth
MAX_JOINT_LEVELS = 5_000  # that some errors need in one dense matrix
MAX_EFFECT_PRODUCTS = 2_000_000_000  # rows times predictions, whose errors include the effects'
MAX_PAIRWISE_LEVELS = 500
# So many are allowed whatever the rows. Beyond that, their product with the rows is limited.
_FEW_TAUS, _MAX_TAU_ROWS = 100, 200_000_000
_FEW_FOLDS, _MAX_FOLD_ROWS = 1_000, 25_000_000

_GIB = 2**30
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ALWAYS_FITS = 2**26  # bytes, below which the machine is not asked


def check_absorbed(count: int) -> None:
    if count > MAX_ABSORBED:
        raise ValueError(
            f"The model absorbs {count:,} factors, and the limit is {MAX_ABSORBED}. Write factors "
            "with few levels as regressors."
        )


class TooManyLevels(ValueError):
    pass


def check_joint_levels(count: int, subject: str) -> None:
    if count > MAX_JOINT_LEVELS:
        raise TooManyLevels(
            f"{subject} must treat {count:,} absorbed levels jointly, and the limit is "
            f"{MAX_JOINT_LEVELS:,}. Use cov_type='cluster' or 'HC1'."
        )


def _check_repeats(count: int, noun: str, n: int, few: int, product: int) -> None:
    if count > (most := max(few, product // max(n, 1))):
        raise ValueError(
            f"On {n:,} rows the limit is {most:,} {noun}, and this has {count:,} or more. Use "
            "fewer."
        )


def check_taus(count: int, n: int) -> None:
    _check_repeats(count, "taus", n, _FEW_TAUS, _MAX_TAU_ROWS)


def check_folds(count: int, n: int) -> None:
    _check_repeats(count, "folds in cv", n, _FEW_FOLDS, _MAX_FOLD_ROWS)


def memory() -> float:
    """The bytes that this process may use: the least of the machine's, container's and its own."""
    try:
        import resource
    except ImportError:
        return _windows_memory()
    found = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    found += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for path in map(Path, _CGROUP_LIMITS):
        text = path.read_text().strip() if os.access(path, os.R_OK) else ""
        found += [int(text)] if text.isdigit() else []
    return min(limit for limit in found if limit > 0)


def _windows_memory() -> float:
    import ctypes

    kilobytes = ctypes.c_ulonglong()
    kernel = getattr(ctypes, "windll", None)
    if kernel and kernel.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes)):
        return 1024 * kilobytes.value
    return float("inf")


def check_memory(n_values: float, subject: str, remedy: str) -> None:
    """Refuse so many floats if they take over half the memory, since a fit may copy them once."""
    size = 8 * min(n_values, 1e300)
    if size > _ALWAYS_FITS and size > (available := memory()) / 2:
        raise ValueError(
            f"{subject} needs {size / _GIB:.3g} GiB, over half of the {available / _GIB:.3g} GiB "
            f"of memory available. {remedy}"
        )
