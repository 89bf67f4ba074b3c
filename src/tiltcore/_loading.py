"""Opening saved results and checkpoints."""

from typing import TypeAlias, get_args

from tiltcore.estimators.inequalities.result import IdentifiedSet
from tiltcore.markov_chains.posterior import Posterior
from tiltcore.resampling.result import Bootstrap
from tiltcore.results.estimates import NormalEstimates
from tiltcore.results.fit import SavedFit
from tiltcore.results.grid_set import GridSet
from tiltcore.results.saving import file_kind, from_content
from tiltcore.runtime import archive
from tiltcore.runtime.archive import Location
from tiltcore.studies.study import Study

LoadedResult: TypeAlias = SavedFit | NormalEstimates | GridSet | IdentifiedSet | Bootstrap | Study | Posterior

_CLASS_OF_KIND: dict[str, type[LoadedResult]] = {file_kind(result): result for result in get_args(LoadedResult)}


def load(path: Location) -> LoadedResult:
    """Open a file that a result's `save` wrote, or a checkpoint, as far as its run has got.

    The file holds no code and no pickle, so opening one runs nothing.

    Parameters
    ----------
    path
        The file.

    Returns
    -------
    SavedFit, NormalEstimates, GridSet, IdentifiedSet, Bootstrap, Study or Posterior
        Every fit comes back as a `SavedFit`, and any other result as its own class. In typed code, say which
        one is expected with `isinstance`.

    Raises
    ------
    StorageError
        If the file cannot be read.
    InputError
        If it is damaged, or is not one of tiltcore's.
    """
    location = archive.as_path(path)
    kind, content = archive.read(location)
    with archive.refusing_damage(location):
        return from_content(_CLASS_OF_KIND[kind], content)
