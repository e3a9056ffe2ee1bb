"""Checks that the kernels are built, and applies FASTUMED_SIMD."""

import os

try:
    from fastumed._kernels.counting.source import instruction_sets, use_instruction_set
except ModuleNotFoundError as error:
    if error.name != "fastumed._kernels.counting.source":
        raise
    _checkout = os.path.dirname(os.path.dirname(__file__))
    raise ImportError(
        f"fastumed's kernels are not built in {_checkout}. Build them there with "
        "`pip install -e .`, or run Python from another directory to use an installed copy."
    ) from None

if _forced := os.environ.get("FASTUMED_SIMD"):
    if _forced not in instruction_sets():
        raise ImportError(
            f"FASTUMED_SIMD is {_forced!r}, but this CPU runs only {', '.join(instruction_sets())}"
        )
    use_instruction_set(_forced)
