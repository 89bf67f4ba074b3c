"""The environment variable that forces a vector instruction set."""

import os

from tiltcore._checks import quoted
from tiltcore._errors import InputError
from tiltcore._kernels import simd


def apply_environment() -> None:
    """Select the instruction set that TILTCORE_SIMD names, if it is set."""
    wanted = os.environ.get("TILTCORE_SIMD", "").strip().lower()
    if not wanted:
        return
    if wanted not in simd.supported():
        raise InputError(
            f"TILTCORE_SIMD is {wanted!r}, but this processor runs {quoted(simd.supported())}. "
            "Set it to one of those, or unset it."
        )
    simd.select(wanted)
