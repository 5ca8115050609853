"""A user's pool, checked once and laid out for the kernels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from osumcs_jax.core.blocks import BLOCK, Pool
from osumcs_jax.core.families import BINOMIAL, GAUSSIAN, POISSON, SUPPORT_RANGES, Family, get_family
from osumcs_jax.estimation.contrasts import contrast_matrix
from osumcs_jax.estimation.helpers import Helpers, encode_helpers
from osumcs_jax.estimation.scaling import Scaling, fit_scaling
from osumcs_jax.estimation.validation import (
    as_matrix,
    as_vector,
    check_finite,
    check_outcomes,
    column_names,
    outside_support,
)
from osumcs_jax.methods.batch import Batch, Past, Spec
from osumcs_jax.runtime.devices import computing, resolve_devices, resolve_dtype
from osumcs_jax.runtime.layout import aligned_zeros, borrow, pool_blocks, sample_capacity, to_blocks
from osumcs_jax.runtime.memory import require_memory
from osumcs_jax.settings import CRITERIA, History, Settings

# A study holds about this many numbers for each row beside its copy of the columns.
_WORKING_COLUMNS = 16
# Passes over a copy in blocks are faster, so only a larger X than this many bytes is read in place.
_LARGEST_COPY = 2**28


@dataclass(frozen=True)
class Problem:
    """`pool` is a batch of one on the device, in the working coordinates of `scaling`."""

    pool: Pool
    size: int
    family: Family
    names: tuple[str, ...]
    scaling: Scaling
    helpers: Helpers
    past: Past | None
    dtype: np.dtype
    device: Any

    def computing(self) -> Any:
        return computing(self.dtype, self.device)

    def batch(self, settings: Settings, seed: tuple[int, ...]) -> Batch:
        """What the methods need, once the settings are known to suit this pool."""
        if self.past is not None and settings.method != "efficient":
            raise ValueError("history trains the outcome model of method='efficient'; no other has one.")
        working = self._surrogate_families(settings.surrogate_family) if settings.method == "osumcs" else ()
        spec, contrast = plan_kernels(settings, self.family, self.names, working, self.helpers.smooth)
        contrast = (contrast @ self.scaling.to_user)[None]
        # Only the direction matters, and float32 could not hold the squares of extreme units.
        contrast = (contrast / np.abs(contrast).max()).astype(self.dtype)
        return Batch(spec, settings.options, self.pool, contrast, [seed], self.past, census=True)

    def _surrogate_families(self, chosen: Any) -> tuple[Family, ...]:
        count = self.helpers.surrogates
        if not count:
            raise ValueError("method='osumcs' needs a surrogate s. Without one, use 'efficient' or 'osumc'.")
        if self.helpers.gaps:
            raise ValueError(
                f"{self.helpers.gaps}. Fill them in, or use method='efficient', which allows gaps."
            )
        families = []
        for index, name in enumerate(each_surrogate_family(chosen, count)):
            values = np.asarray(self.pool.helpers[0, :, index]).reshape(-1)[: self.size]
            if name is None:
                fitting = [
                    family for family in (BINOMIAL, POISSON) if not outside_support(values, family).any()
                ]
                families.append(fitting[0] if fitting and np.ptp(values) > 0 else GAUSSIAN)
                continue
            families.append(get_family(name, "surrogate_family"))
            low, high = SUPPORT_RANGES[families[-1].support]
            if values.min() < low or values.max() > high:
                check_outcomes(f"s, column {index},", values, families[-1])
        return tuple(families)


def each_surrogate_family(chosen: Any, count: int) -> list[Any]:
    families = list(chosen) if isinstance(chosen, list | tuple) else [chosen] * count
    if len(families) != count:
        raise ValueError(f"surrogate_family lists {len(families)} families for {count} surrogate columns.")
    return families


def plan_kernels(
    settings: Settings,
    family: Family,
    names: Sequence[str],
    working: tuple[Family, ...],
    smooth: tuple[int, ...],
) -> tuple[Spec, np.ndarray]:
    """The static choices, and the contrast L on users' coefficients (the identity unless they give one)."""
    criterion, options = settings.criterion, settings.options
    named = isinstance(criterion, str) and criterion in CRITERIA
    contrast = np.eye(len(names)) if named else contrast_matrix("criterion", criterion, names)
    kind = criterion if named and criterion != "A" else "contrast"
    return Spec(
        family, working, smooth, settings.target, kind, options.safeguards, options.line_search
    ), contrast


def coefficient_names(X: Any, names: Sequence[str] | None, columns: int) -> tuple[tuple[str, ...], Any]:
    """Names for results, and the user's own (or None) for messages."""
    given = column_names(X) if names is None else [str(name) for name in names]
    if given is not None and len(given) != columns:
        raise ValueError(f"names has {len(given)} entries but X has {columns} columns.")
    return tuple(given or (f"x{column}" for column in range(columns))), given


def build_problem(
    X: Any,
    s: Any,
    family: str | Family,
    *,
    offset: Any = None,
    extra: Any = None,
    names: Sequence[str] | None = None,
    history: History | None = None,
    dtype: Any = np.float64,
    device: Any = None,
    may_share: bool = True,
) -> Problem:
    """With `may_share`, a large X is read in place, and must not change while the problem is in use."""
    family, dtype, matrix = get_family(family), resolve_dtype(dtype), as_matrix("X", X)
    size, columns = matrix.shape
    device = None if device is None else resolve_devices(device)[0]
    on_cpu = (device or jax.local_devices()[0]).platform == "cpu"
    shareable = on_cpu and matrix.flags.forc and matrix.dtype == dtype == np.float64
    shared = may_share and shareable and matrix.nbytes > _LARGEST_COPY and size > 2 * BLOCK
    require_memory(
        (size * (columns * (not shared) + _WORKING_COLUMNS) + 12 * columns**2) * dtype.itemsize,
        f"A pool of {size:,} rows by {columns:,} columns",
        "Use fewer rows or columns, or dtype='float32'.",
        device,
    )
    names, given = coefficient_names(X, names, columns)
    offset = None if offset is None else as_vector("offset", offset, size)
    helpers = encode_helpers(s, extra, size)
    scaling = fit_scaling(matrix, given)

    blocked = aligned_zeros((1, pool_blocks(size), len(helpers.columns), BLOCK), dtype)
    for index, column in enumerate(helpers.columns):
        blocked[:, :, index] = to_blocks(column, dtype)
    pool = Pool(
        borrow(matrix, scaling.centre, scaling.scale) if shared else to_blocks(matrix, dtype, scaling.apply),
        blocked,
        None if offset is None else to_blocks(offset, dtype),
        to_blocks(np.ones(size, bool), bool),
    )
    past = (
        None
        if history is None
        else _lay_out_history(history, family, scaling, helpers, offset is not None, dtype)
    )
    with computing(dtype, device):
        pool, past = jax.device_put((pool, past), may_alias=True)
    return Problem(pool, size, family, names, scaling, helpers._replace(columns=[]), past, dtype, device)


def _lay_out_history(
    history: History, family: Family, scaling: Scaling, like: Helpers, has_offset: bool, dtype: np.dtype
) -> Past:
    if not isinstance(history, tuple):
        raise ValueError("history must be an osumcs_jax.History(X, y, s).")
    history = History(*history)
    X = as_matrix("history.X", history.X)
    size = len(X)
    if X.shape[1] != len(scaling.scale) or (history.offset is not None) != has_offset:
        raise ValueError(
            f"history.X must have the pool's {len(scaling.scale)} columns, and history an offset "
            "exactly when the pool has one."
        )
    check_finite("history.X", X)
    y = as_vector("history.y", history.y, size)
    check_outcomes("history.y", y, family)
    helpers = np.reshape(encode_helpers(history.s, history.extra, size, like, "history.").columns, (-1, size))
    offset = as_vector("history.offset", history.offset, size) if has_offset else None
    rows = np.arange(sample_capacity(size))
    x, helpers, offset, y = jax.tree.map(
        lambda leaf: leaf[None, ..., rows.clip(max=size - 1)].astype(dtype),
        (scaling.apply(X.T), helpers, offset, y),
    )
    return Past(Pool(x, helpers, offset, (rows < size)[None]), y)
