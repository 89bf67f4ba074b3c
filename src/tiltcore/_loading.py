"""Opening saved results and checkpoints."""

from collections.abc import Callable
from typing import Any

from tiltcore.estimators.inequalities.result import IdentifiedSet
from tiltcore.markov_chains.posterior import Posterior
from tiltcore.resampling.result import Bootstrap
from tiltcore.results.estimates import NormalEstimates
from tiltcore.results.fit import SavedFit
from tiltcore.results.grid_set import GridSet
from tiltcore.runtime import archive
from tiltcore.runtime.archive import Location
from tiltcore.studies.study import Study

_READERS: dict[str, Callable[[dict[str, Any]], Any]] = {
    kind._file_kind: kind._from_content
    for kind in (SavedFit, NormalEstimates, GridSet, IdentifiedSet, Bootstrap, Study, Posterior)
}


def load(path: Location) -> Any:
    """Open a file that a result's `save` wrote, or a checkpoint, as far as its run has got.

    The file holds no code and no pickle, so opening one runs nothing.
    """
    location = archive.as_path(path)
    kind, content = archive.read(location)
    with archive.refusing_damage(location):
        return _READERS[kind](content)
