"""The study that a file describes: opened on its store, and run where the file says."""

import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, TypeVar

from tvbo.results.result import Result
from tvbo.simulators.slurm import slurm_client
from tvbo.storage.store import Store
from tvbo.study.driver import DrivenStudy
from tvbo.study.study import Study
from tvbo.studyfile import definition
from tvbo.studyfile.data import earlier_runs
from tvbo.studyfile.loading import StudyFile

_Kind = TypeVar("_Kind", bound=Study)


def solve(file: StudyFile) -> Result:
    if file.model.is_run_by_hand:
        raise ValueError(
            f"{file.path} has no [simulator] to run. Add one, or make the runs yourself with "
            "`tvbo ask` and `tvbo tell`."
        )
    cluster = file.cluster
    batch = file.options.get("batch", cluster["jobs"] * cluster["cores"] if cluster else 1)
    place: AbstractContextManager[Any] = nullcontext()
    if cluster:
        place = slurm_client(**cluster)
    elif file.model.command:
        place = side_by_side(batch)
    with place as executor:
        result = open_study(file, DrivenStudy, batch=batch, executor=executor).run()
    return definition.with_definition(result, Store(file.options["store"]))


def open_study(file: StudyFile, kind: type[_Kind], **options: Any) -> _Kind:
    """A store is refused if its margins were made otherwise than the file now says."""
    options = file.options | file.goal | options
    if "data" in options:
        options["data"] = earlier_runs(file, options["data"])
    if options["store"] is None:
        return kind(file.problem, **options)
    path = Path(options["store"]).expanduser()
    if path.is_file() and path.stat().st_size:
        definition.refuse_changes(file, Store(path))
    study = kind(file.problem, **options)
    definition.record(file, Store(path))
    return study


@contextmanager
def side_by_side(batch: int) -> Iterator[ThreadPoolExecutor | None]:
    """Threads in which a batch of programs run at once."""
    if batch <= 1:
        yield None
        return
    with ThreadPoolExecutor(batch) as pool:
        try:
            yield pool
        except KeyboardInterrupt:
            print("tvbo: waiting for the running solvers. Ctrl-C ends them.", file=sys.stderr)
            raise
