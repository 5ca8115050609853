"""How many operations XLA runs for one chunk of a sweep: on an accelerator, each would be a launch.

The profiler counts them on the CPU, with the accelerator's layout forced.
"""

import os
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

CHUNK = 8
METHODS = ["uniform", "osumc", "osumcs", "efficient"]


def count_operations(name: str, pool_size: int) -> dict[str, Any]:
    """Those of two chunks less those of one, which leaves out what a sweep does once."""
    os.environ["OSUMCS_LAYOUT"] = "accelerator"
    import jax

    import osumcs_jax as ox

    def work(chunks: int) -> None:
        scenario = ox.scenario(name, pool_size)
        ox.sweep(scenario, METHODS, [1000], replications=chunks * CHUNK, chunk_size=CHUNK, device="cpu")

    def count(chunks: int) -> Counter[str]:
        options = jax.profiler.ProfileOptions()
        options.python_tracer_level = 0
        with tempfile.TemporaryDirectory() as folder:
            with jax.profiler.trace(folder, profiler_options=options):
                work(chunks)
            profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
            events = (
                dict(each.stats) for plane in profile.planes for line in plane.lines for each in line.events
            )
            return Counter(each["hlo_module"] for each in events if "hlo_op" in each)

    work(1)
    by_kernel = count(2) - count(1)
    return {"operations": by_kernel.total(), "by kernel": dict(by_kernel.most_common())}
