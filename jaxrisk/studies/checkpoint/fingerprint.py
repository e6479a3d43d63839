"""Telling apart versions of a user's code that have the same name, for a checkpoint."""

import functools
import hashlib
import json
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.core import platform
from jaxrisk.core.contexts import on_any_mesh
from jaxrisk.core.frozen import user_code_in
from jaxrisk.core.user_code import jaxprs
from jaxrisk.core.user_code.origin import PACKAGE
from jaxrisk.core.user_code.watching import Call, Watch
from jaxrisk.execution import runner
from jaxrisk.execution.chunks import Plan, ceil_div
from jaxrisk.studies.describing import bytecode
from jaxrisk.studies.kernel import SizedKernel

_PROBED_ESTIMATES = 16
_PROBED = ("value", "stderr")


class Fingerprint(NamedTuple):
    """What a user's code does in a study.

    `digest` is of its traces at every sample size, so any edit shows. But traces are written differently under another
    `setting`, that is other versions or another machine. Then an edit shows in the digest of the user's `bytecode`, and
    perhaps in the `probes`: for each size the first results, of shape (estimators, fields, count).
    """

    setting: str
    digest: str
    bytecode: str
    probes: dict[int, np.ndarray]

    def agrees(self, n: int, saved: np.ndarray, identity: Mapping[str, Any], same_setting: bool) -> bool:
        """Whether the first results at this size are the saved ones, to the rounding that may be expected."""
        if identity["precision"] == "float32":
            tolerance = 1e-4
        elif same_setting:
            tolerance = 1e-9
        else:
            tolerance = 1e-6
        count = min(saved.shape[-1], self.probes[n].shape[-1])
        by_estimator = zip(identity["estimators"], saved[..., :count], self.probes[n][..., :count], strict=True)
        for described, old, new in by_estimator:
            # The search for GARCH's maximum differs between versions, so only some of its results are the same.
            may_differ = not same_setting and re.search('"(Garch|Egarch|Aparch)"', json.dumps(described)) is not None
            rtol = 1e-3 if may_differ else tolerance
            largest = np.abs(new[np.isfinite(new)]).max(initial=0)
            close = np.isclose(old, new, rtol=rtol, atol=1e-2 * rtol * largest, equal_nan=True)
            if not (close.any() if may_differ else close.all()):
                return False
        return True


@functools.cache
def _library_digest() -> str:
    """Of the source files, since a user's code may call the library, and not every change has a version number."""
    files = sorted(PACKAGE.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _digest(kernels: Sequence[SizedKernel], truths: Callable[[], object] | None) -> str:
    """Of the traces of every call that the kernels and `truths` make to a user's code."""

    def first_chunks(kernels: Sequence[SizedKernel]) -> list[object]:
        row = jnp.zeros(2, jnp.uint32)
        return [kernel((row, row), row.astype(jnp.int32)) for kernel in kernels]

    watch = Watch()
    with watch.recording():
        jax.eval_shape(functools.partial(on_any_mesh, first_chunks), kernels)
        jax.eval_shape(lambda: truths and truths())
    known: dict[int, str] = {}
    records = [state for check, state in watch.records() if isinstance(check, Call)]
    return jaxprs.digest(tuple(sorted({jaxprs.digest(state, known) for state in records})))


def _probe(kernel: SizedKernel, plan: Plan, cells: int) -> np.ndarray:
    """The first few values and standard errors that the kernel gives."""
    if any(device.process_index != jax.process_index() for device in plan.devices):  # the other hosts are waiting
        lanes = min(plan.lanes, _PROBED_ESTIMATES)
        plan = Plan((jax.local_devices()[0],), lanes, ceil_div(cells, lanes), 1)

    def probed(_: range, records: list[dict[str, np.ndarray]]) -> np.ndarray:
        return np.array([[record[name].ravel() for name in _PROBED if name in record] for record in records])

    rows = range(ceil_div(_PROBED_ESTIMATES, cells))
    return np.concatenate(list(runner.run(kernel, [rows], cells, plan, probed)), -1)


def probe_in_piece(arrays: dict[str, np.ndarray], estimators: int) -> np.ndarray:
    """The same from a checkpoint's piece that starts at row 0 and keeps every replication."""
    names = [name for name in _PROBED if f"{name}/0" in arrays]
    return np.array(
        [[arrays[f"{name}/{i}"][:, :_PROBED_ESTIMATES].T.ravel() for name in names] for i in range(estimators)]
    )


def fingerprint_of(
    kernels: Sequence[SizedKernel], plans: Sequence[Plan], cells: int, truths: Callable[[], object] | None
) -> Fingerprint:
    """`truths()` counts as a part of the study if it is given."""
    setting = [_library_digest(), jax.__version__, platform.cache_bytes(), jax.enable_x64.value]
    setting.append(platform.name_of(plans[0].devices[0]))
    probes = {kernel.n: _probe(kernel, plan, cells) for kernel, plan in zip(kernels, plans, strict=True)}
    of_bytecode = bytecode.digest_of(user_code_in(kernels[0]))
    return Fingerprint(
        setting=jaxprs.digest((*setting, np.__version__))[:16],
        digest=_digest(kernels, truths),
        bytecode=of_bytecode,
        probes=probes,
    )
