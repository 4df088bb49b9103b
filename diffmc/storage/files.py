"""``save`` and ``load``: the file, its version and its checksum."""

import contextlib
import hashlib
import json
import os
import pickletools
import secrets
import stat
from pathlib import Path
from typing import Any

import jax

from diffmc.core.doubts import warn
from diffmc.core.inputs import check_type
from diffmc.core.limits import MAX_SAVED, check_count
from diffmc.storage.kind import Unknown
from diffmc.storage.values import Json, decoded, encoded

VERSION = 2
_OPENING = b'{"format":"diffmc",'


def _text(contents: Json, sort_keys: bool = False) -> bytes:
    text = json.dumps(contents, separators=(",", ":"), sort_keys=sort_keys, allow_nan=False)
    return text.encode()


def _checksum(contents: Json) -> str:
    """Of the values rather than the bytes, so that a change of layout or encoding does no harm."""
    return hashlib.sha256(_text(contents, sort_keys=True)).hexdigest()


def _as_name(path: str | os.PathLike[str]) -> str:
    check_type("path", path, (str, bytes, os.PathLike), "a file's name, as a str or a Path")
    if not (name := os.path.expanduser(os.fsdecode(path))):
        raise ValueError("path must be a file's name; got ''")
    return name


def _replace(name: str, data: bytes) -> None:
    """Write beside the file and then rename, so that a reader finds the old file or the new."""
    target = Path(os.path.realpath(name))  # a link stays a link
    if target.is_dir() or not os.path.basename(name):
        raise IsADirectoryError(f"path must name a file; got the folder {name!r}")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save {name!r}: there is no folder {str(target.parent)!r}")
    old = os.stat(name) if os.path.exists(name) else None
    if old and not stat.S_ISREG(old.st_mode):
        raise ValueError(f"path must name an ordinary file; got the pipe or device {name!r}")
    if old and not os.access(target, os.W_OK):  # a rename would take no notice
        raise PermissionError(f"cannot save {name!r}: the file is read-only")
    draft = target.with_name(f".diffmc-{secrets.token_hex(8)}.tmp")
    mode = stat.S_IMODE(old.st_mode) if old else 0o666
    try:
        with open(draft, "xb", opener=lambda file, flags: os.open(file, flags, mode)) as stream:
            if old:
                with contextlib.suppress(OSError, AttributeError):  # not every system allows these
                    os.chmod(draft, mode)
                    os.chown(draft, -1, old.st_gid)
                    os.chown(draft, old.st_uid, -1)
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), name) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def save(path: str | os.PathLike[str], thing: Any) -> None:
    """Store something in a file that ``load`` reads, in this release and in all later ones.

    The file is replaced atomically: if the save fails, an earlier file is left as it was.

    Args:
        path: The file, in a folder that exists. Any extension will do.
        thing: A model, curve, surface, product, sampler, control, integrand or result, fitted or
            not; a number, string, date or array; or lists, tuples and dicts of these. Your own
            functions and classes are code, and are refused: ``pickle`` stores those.
    """
    name = _as_name(path)
    try:
        with jax.ensure_compile_time_eval():
            contents = encoded(thing, "thing")
        header = {"format": "diffmc", "version": VERSION, "sha256": _checksum(contents)}
        data = _text(header | {"contents": contents})
    except RecursionError:
        raise ValueError("thing cannot be saved: it holds itself, or is nested too deep") from None
    check_count("a saved file", len(data), "bytes", MAX_SAVED)
    _replace(name, data)


def _is_pickle(data: bytes) -> bool:
    if data[:1] == b"\x80" and data[1:2] in b"\2\3\4\5":
        return True
    try:  # The oldest protocols have no mark. `genops` reads their instructions and runs none.
        *_, (_, _, end) = pickletools.genops(data)
    except ValueError:
        return False
    return end == len(data) - 1


def _contents(data: bytes) -> Json:
    try:
        document = json.loads(data)
    except (ValueError, RecursionError):
        if not data:
            raise ValueError("it is empty") from None
        if _OPENING.startswith(data[: len(_OPENING)]):
            raise ValueError("it is cut short or corrupted") from None
        document = None
    if not isinstance(document, dict) or document.get("format") != "diffmc":
        if _is_pickle(data):
            raise ValueError("it is a pickle, which can run code. If you trust it, use pickle.load")
        raise ValueError(f"it is not a file from diffmc.save; it begins with {data[:24]!r}")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"it is in format {version}, which is newer than this release's {VERSION}; "
            "upgrade diffmc"
        )
    if version != VERSION or "contents" not in document:
        raise ValueError("its header is corrupted")
    with contextlib.suppress(ValueError, RecursionError):
        if document.get("sha256") == _checksum(document["contents"]):
            return document["contents"]
    raise ValueError("it is corrupted or has been edited, for its checksum does not match")


def load(path: str | os.PathLike[str]) -> Any:
    """Read what ``save`` stored, bit for bit. No code from the file is run.

    A file that is cut short, corrupted, a pickle, of another kind or in a newer format raises a
    ``ValueError`` that says which. Call ``setup`` first, or JAX rounds the numbers to 32 bits,
    with a warning.
    """
    name = _as_name(path)
    try:
        check_count("a saved file", os.path.getsize(name), "bytes", MAX_SAVED)
        contents = _contents(Path(name).read_bytes())
    except ValueError as error:
        raise ValueError(f"cannot load {name!r}: {error}") from None
    rounded: set[str] = set()
    try:
        with jax.ensure_compile_time_eval():
            thing = decoded(contents, rounded)
    except Unknown as error:
        raise ValueError(
            f"cannot load {name!r}: it holds {error}, which must come from a newer release; "
            "upgrade diffmc"
        ) from None
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise ValueError(f"cannot load {name!r}: its contents are not valid: {error}") from error
    if rounded:
        warn(
            f"{name!r} holds {' and '.join(sorted(rounded))}, which JAX has cut to 32 bits; to "
            "keep them whole, call dm.setup() before loading"
        )
    return thing
