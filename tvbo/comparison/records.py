"""Kept replications: a file of JSON lines for each method on each problem."""

import json
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

Record = dict[str, Any]  # what a replication measured, as plain data
Kept = Mapping[str, list[Record]]  # by key; one that has not run gives an empty list


class Records:
    def __init__(self, folder: Path) -> None:
        self.folder = folder / "records"

    def add(self, key: str, record: Record) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        path = self._path(key)
        torn = path.exists() and not path.read_bytes().endswith(b"\n")
        with path.open("a") as file:
            file.write("\n" * torn + json.dumps(record) + "\n")

    def forget(self, key: str) -> None:
        self._path(key).unlink(missing_ok=True)

    def read(self) -> Kept:
        keys = [unquote(path.stem) for path in self.folder.glob("*.jsonl")]
        return defaultdict(list, {key: self.of(key) for key in keys})

    def of(self, key: str) -> list[Record]:
        """The latest record of each seed, in order of seed."""
        path, by_seed = self._path(key), {}
        for line in path.read_bytes().splitlines() if path.exists() else []:
            with suppress(ValueError, TypeError, KeyError):  # a damaged line is run again
                record = json.loads(line)
                by_seed[int(record["seed"])] = record
        return [by_seed[seed] for seed in sorted(by_seed)]

    def alias(self, other: str, key: str) -> None:
        """From now on, `resolve(other)` gives `key`, unless `other` has records of its own."""
        if other != key:
            self._path(other, "alias").write_text(key)

    def resolve(self, key: str) -> str:
        alias = self._path(key, "alias")
        is_alias = alias.exists() and not self._path(key).exists()
        return (is_alias and alias.read_text()) or key

    def _path(self, key: str, suffix: str = "jsonl") -> Path:
        return self.folder / f"{quote(key, safe='=,@')}.{suffix}"


def succeeded(records: list[Record]) -> list[Record]:
    return [record for record in records if "raised" not in record]
