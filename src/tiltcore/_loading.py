"""Opening saved results and checkpoints."""

from collections.abc import Callable
from typing import Any

from tiltcore.inequalities.result import IdentifiedSet
from tiltcore.reporting.fit import SavedFit
from tiltcore.reporting.grid_set import GridSet
from tiltcore.reporting.inference import Inference
from tiltcore.runtime import archive
from tiltcore.runtime.archive import Location
from tiltcore.sampling.bootstrap_result import Bootstrap
from tiltcore.sampling.posterior import Posterior
from tiltcore.sampling.study import Study

_READERS: dict[str, Callable[[dict[str, Any]], Any]] = {
    kind._file_kind: kind._from_content
    for kind in (SavedFit, Inference, GridSet, IdentifiedSet, Bootstrap, Study, Posterior)
}


def load(path: Location) -> Any:
    """Open a file that a result's `save` wrote, or a checkpoint, as far as its run has got.

    The file holds no code and no pickle, so opening one runs nothing.
    """
    location = archive.as_path(path)
    kind, content = archive.read(location)
    with archive.refusing_damage(location):
        return _READERS[kind](content)
