"""Which files a path holds, and reading them from storage that sometimes fails."""

import os
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any, TypeVar

from pyarrow import fs

Result = TypeVar("Result")

RETRY_PAUSES = (0.1, 0.5, 2.5)
"""Seconds before each new attempt, after an error of the storage."""
_LASTING_ERRORS = (FileNotFoundError, PermissionError)
_HIDDEN = ("_", ".")
"""As in `_SUCCESS` and `.part-0.crc`, which writers leave beside the data. pandas skips them."""
_PARQUET_NAME = re.compile(r"\.(parquet|parq|pqt?)(\.|$)", re.IGNORECASE)
_NOTES = re.compile(r"^(readme|licen[cs]e|notice)|\.(md|rst|crc)$", re.IGNORECASE)
_TABLE_LOGS = {
    "_delta_log": "a Delta Lake table",
    "_spark_metadata": "a Spark streaming table",
    ".hoodie": "a Hudi table",
    "schema/schema-0": "a Paimon table",
}
"""What lies at the root of a table whose log, not its folder, says which files are part of it."""
_ICEBERG_LOG = re.compile(r"/metadata/[^/]*\.metadata\.json(\.gz)?$")


@dataclass(frozen=True)
class File:
    system: fs.FileSystem
    path: str
    size: int
    changed: int | None
    """The time of its last change, when it was listed."""

    @classmethod
    def of(cls, system: fs.FileSystem, info: fs.FileInfo) -> "File":
        # Times may have another precision in a listing than for one file, or on another node.
        return cls(system, info.path, info.size, info.mtime_ns and info.mtime_ns // 10**9)

    def open(self) -> Any:
        now = File.of(self.system, self.system.get_file_info(self.path))
        if (now.size, now.changed) != (self.size, self.changed):
            raise FileNotFoundError("it has changed since the fit began, or this node lacks it")
        return self.system.open_input_file(self.path)


def resumed(read: Callable[[], Iterator[Result]]) -> Iterator[Result]:
    """`read()`'s items. After an error of the storage it starts again, and skips those it gave."""
    n_given = 0
    for pause in (*RETRY_PAUSES, None):
        try:
            for number, item in enumerate(read()):
                if number == n_given:
                    n_given += 1
                    yield item
            return
        except OSError as error:
            if pause is None or isinstance(error, _LASTING_ERRORS):
                raise
            time.sleep(pause)


def retried(function: Callable[..., Result], *arguments: Any) -> Result:
    (result,) = resumed(lambda: iter([function(*arguments)]))
    return result


def list_files(source: Any) -> tuple[list[File], list[str]]:
    """The files of a path or a list of paths, and warnings about those that are left out.

    The files of a folder are in the order of their names.
    """
    paths = list(source) if isinstance(source, list | tuple) else [source]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        shown = repr(source) if isinstance(source, list | tuple) else f"a {type(source).__name__}"
        raise ValueError(
            f"source is {shown}. Pass a Parquet file, a folder, a list of files or a "
            "ray.data.Dataset; for data in memory, use fit."
        )
    files: dict[str, File] = {}
    foreign: list[File] = []
    checked: set[str] = set()
    for path in paths:
        parquet, others = retried(_files_at, os.fspath(path), checked)
        foreign += others
        for file in parquet:
            if files.setdefault(_resolved(file.system, file.path), file) is not file:
                raise ValueError(
                    f"source reaches {file.path} twice, which would count its rows twice. List "
                    "each file once."
                )
    warnings = []
    if blank := [file for file in files.values() if not file.size]:
        warnings.append(
            f"source has files of 0 bytes, which were taken to hold no rows: {_some(blank)}. If a "
            "write failed, rows are missing: write them again."
        )
    if foreign:
        warnings.append(
            f"source has files that are not Parquet, which were skipped: {_some(foreign)}. If they "
            "hold rows, write them as Parquet; otherwise move them, or pass a list of files."
        )
    return [file for file in files.values() if file.size], warnings


def _some(files: list[File]) -> str:
    return files[0].path + (f" and {len(files) - 1:,} more" if len(files) > 1 else "")


def _files_at(given: str, checked: set[str]) -> tuple[list[File], list[File]]:
    """Those to read as Parquet, and others that may hold rows."""
    # A worker has another working folder, so a local path is made absolute.
    system, path = fs.LocalFileSystem(), os.path.abspath(os.path.expanduser(given))
    if "://" in given:
        system, path = fs.FileSystem.from_uri(given)
    root = system.get_file_info(path)
    parquet, foreign = [File.of(system, root)] if root.is_file else [], []
    if root.type == fs.FileType.Directory:
        inside = system.get_file_info(fs.FileSelector(path, recursive=True))
        inside = sorted(inside, key=lambda info: info.path)
        _refuse_table(inside, root.path)
        for info in inside:
            if not info.is_file or _is_hidden(info.path, root.path):
                continue
            if _is_parquet(file := File.of(system, info)):
                parquet.append(file)
            elif not _NOTES.search(info.base_name):
                foreign.append(file)
    if not parquet:
        raise FileNotFoundError(
            f"source names {given!r}, but there is no such file, nor a folder with Parquet files "
            "in it; names that start with _ or . are skipped. Correct the path; to use a pattern, "
            "pass sorted(glob.glob(pattern))."
        )
    # The log lies at the table's root, which may be far above a partition's folder or a link.
    places = {root.path} | {_resolved(system, file.path) for file in parquet}
    for folder in sorted({str(up) for place in places for up in PurePosixPath(place).parents}):
        if folder != "." and folder not in checked and not f"{folder}/".startswith(root.path + "/"):
            _refuse_table(_logs_in(system, folder), folder)
            checked.add(folder)
    return parquet, foreign


def _resolved(system: fs.FileSystem, path: str) -> str:
    is_local = isinstance(system, fs.LocalFileSystem)
    return os.path.realpath(path).replace(os.sep, "/") if is_local else path


def _is_hidden(path: str, root: str) -> bool:
    return any(part.startswith(_HIDDEN) for part in path.removeprefix(root).split("/"))


def _is_parquet(file: File) -> bool:
    """One that is named so is, so that a corrupt one is an error. Hive's have no extension."""
    name = PurePosixPath(file.path).name
    if _PARQUET_NAME.search(name):
        return True
    if not file.size:
        return not _NOTES.search(name)
    with file.open() as stream:
        return stream.read(4) in (b"PAR1", b"PARE")


def _logs_in(system: fs.FileSystem, folder: str) -> list[fs.FileInfo]:
    folder = folder.rstrip("/")
    logs = []
    for wanted in (
        *([f"{folder}/{name}"] for name in _TABLE_LOGS),
        fs.FileSelector(f"{folder}/metadata", allow_not_found=True),
    ):
        try:
            logs += system.get_file_info(wanted)
        except OSError:
            continue  # a user may be allowed to read the data, and not the folders above it
    return [info for info in logs if info.type != fs.FileType.NotFound]


def _refuse_table(listing: list[fs.FileInfo], root: str) -> None:
    for info in listing:
        kinds = [kind for log, kind in _TABLE_LOGS.items() if info.path.endswith(f"/{log}")]
        kinds += ["an Iceberg table"] if _ICEBERG_LOG.search(info.path) else []
        if kinds and not _is_hidden(info.path.rpartition("/")[0], root):
            raise ValueError(
                f"source has files of {kinds[0]} (see {info.path}), which may hold rows that were "
                "deleted, replaced or never committed. Read the table with a reader for its "
                "format, and pass a ray.data.Dataset; or export it to plain Parquet elsewhere."
            )
