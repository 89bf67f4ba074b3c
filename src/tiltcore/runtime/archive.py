"""The file format: a zip of one JSON document and its arrays. See docs/files.md."""

from __future__ import annotations

import contextlib
import io
import json
import math
import os
import secrets
import zipfile
from importlib import metadata
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np

from tiltcore._errors import InputError, StorageError

Location: TypeAlias = str | os.PathLike[str]

VERSION = 1
_DOCUMENT = "tiltcore.json"


def as_path(location: object) -> Path:
    """Return the real path of a user's location, with links and ~ resolved."""
    if not isinstance(location, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not {location!r}.")
    # Replacing a link would leave the file that it points to behind.
    return Path(os.path.realpath(Path(location).expanduser()))


def write(path: Path, kind: str, content: dict[str, Any]) -> None:
    """Replace the file in one step: whatever happens, it is the old one or the new one, whole."""
    arrays: list[Any] = []
    header = {"format": "tiltcore", "version": VERSION, "kind": kind, "written_by": metadata.version("tiltcore")}
    document = json.dumps({**header, "content": _encode(content, arrays)}, allow_nan=False)
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            _write_zip(file, document, arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise StorageError(
            f"Cannot write {path}: {error.strerror or error}. Any earlier file there is unchanged."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _write_zip(file: BinaryIO, document: str, arrays: list[Any]) -> None:
    """Write the document, and each array as a .npy file that is named by its number."""
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), document)
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def remove_drafts(path: Path) -> None:
    """Clear what killed writers left. The caller must know that no other writer is at work."""
    prefix = f".{path.name}."
    draft_length = len(prefix) + len("01234567.tmp")
    with contextlib.suppress(OSError):
        for other in path.parent.iterdir():
            if other.name.startswith(prefix) and other.suffix == ".tmp" and len(other.name) == draft_length:
                other.unlink()


def read(path: Path) -> tuple[str, dict[str, Any]]:
    """Return the kind of the file, and its content."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise StorageError(f"Cannot read {path}: {error.strerror or error}.") from error
    with refusing_damage(path), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        unpacked_size = sum(member.file_size for member in archive.infolist())
        if unpacked_size > 100 * len(raw) + (1 << 20):
            raise ValueError("it would unpack to over a hundred times its size")
        document = json.loads(archive.read(_DOCUMENT))
        if document["format"] != "tiltcore":
            raise ValueError("its format is another")
        if document["version"] > VERSION:
            raise _NewerFormatError(
                f"{path} has format version {document['version']}, and this reads {VERSION}. Upgrade tiltcore."
            )
        return document["kind"], _decode(document["content"], archive)


class _NewerFormatError(InputError):
    """A file is sound, but a later version of tiltcore wrote it."""


@contextlib.contextmanager
def refusing_damage(path: Path) -> Any:
    """Whatever goes wrong in making sense of a file is the file's fault, and gets one kind of error."""
    try:
        yield
    except (_NewerFormatError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{path} is damaged, or is not a tiltcore file ({error}). It was left as it is.") from error


def _encode(value: Any, arrays: list[Any]) -> Any:
    """Return a value in the types of JSON, with a tag under "$" for what JSON lacks.

    Arrays are appended to `arrays`, and replaced by the names of their files.
    """
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        if math.isfinite(value):
            return value
        return {"$": "float", "value": repr(value)}
    # Many readers of JSON would round a seed, or a generator's state, to a double.
    if isinstance(value, int) and abs(value) >= 2**53:
        return {"$": "int", "value": str(value)}
    if isinstance(value, dict):
        if all(isinstance(key, str) and key != "$" for key in value):
            return {key: _encode(item, arrays) for key, item in value.items()}
        return {"$": "dict", "items": _encode(list(value.items()), arrays)}
    if isinstance(value, list | tuple):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"$": "array", "file": f"{len(arrays) - 1}.npy"}
    return value


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    """Undo `_encode`. Lists come back as tuples."""
    if isinstance(value, list):
        return tuple(_decode(item, archive) for item in value)
    if not isinstance(value, dict):
        return value
    match value.get("$"):
        case None:
            return {key: _decode(item, archive) for key, item in value.items()}
        case "float":
            return float(value["value"])
        case "int":
            return int(value["value"])
        case "dict":
            return dict(_decode(value["items"], archive))
        case "array":
            return _read_array(archive.read(value["file"]))
    raise ValueError(f"it holds an unknown tag, {value['$']!r}")


def _read_array(raw: bytes) -> Any:
    """Read a numeric .npy file. Unlike in numpy.load, a header that claims too much allocates nothing."""
    stream = io.BytesIO(raw)
    np.lib.format.read_magic(stream)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "fiub":
        raise ValueError("it holds an array that is not numeric")
    flat = np.frombuffer(raw, dtype, offset=stream.tell()).astype(dtype.newbyteorder("="))
    return flat.reshape(shape, order="F" if fortran else "C")
