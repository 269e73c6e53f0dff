"""Workers in Slurm jobs, through dask-jobqueue, which itself replaces no job that has ended."""

import getpass
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tvbo.notices import warn

_ROUNDS = 3  # of replacing every job without one finished run; more would only fill the queue
_PATIENCE = 60  # seconds for an answer from squeue


class JobRefused(RuntimeError):
    """`sbatch` failed."""


class Jobs:
    """The jobs of a `SLURMCluster`. Attributes: `ended_in_a_row`, since a run last finished."""

    def __init__(self, cluster: Any) -> None:
        self._cluster, self.ended_in_a_row = cluster, 0

    @classmethod
    def of(cls, client: Any) -> "Jobs | None":
        """None, unless this is a Dask client whose workers are in Slurm jobs."""
        cluster = getattr(client, "cluster", None)
        kind = getattr(getattr(cluster, "job_cls", None), "config_name", None)
        return cls(cluster) if kind == "slurm" else None

    def replace_ended(self, workers: int) -> None:
        """Submit a job for each that was cancelled, met its time limit, or lost its node."""
        if workers < len(self._cluster.plan):  # or all are at work, and Slurm need not be asked
            try:
                self._replace_ended(self._cluster)
            except JobRefused as refusal:  # other jobs may still be at work, and this may pass
                warn(str(refusal))

    def _replace_ended(self, cluster: Any) -> None:
        cluster.sync(_submit, cluster)
        ids = {name: job.job_id for name, job in list(cluster.workers.items())}
        if (live := _live_jobs()) is None:
            return
        ended = [name for name, job_id in ids.items() if job_id not in live]
        if ended and self.ended_in_a_row < _ROUNDS * len(ids):
            self.ended_in_a_row += len(ended)
            cluster.sync(_submit, cluster, ended)
        elif ended and len(ended) == len(ids):
            logs = cluster.workers[ended[0]].log_directory or "slurm-*.out"
            raise RuntimeError(
                f"{self.ended_in_a_row} Slurm jobs in a row have ended without finishing a run. "
                f"Either the walltime is too short, or the workers cannot start: see {logs}."
            )


@contextmanager
def slurm_client(jobs: int, log_directory: Path, **settings: Any) -> Iterator[Any]:
    """A Dask client that submits its jobs once there is a run to make, and cancels them at the end.

    The `settings` are those of `SLURMCluster`.
    """
    try:
        from dask_jobqueue import SLURMCluster
        from distributed import Client
    except ImportError as error:
        raise ImportError("A cluster needs tvbo's extra `slurm`: pip install '.[slurm]'") from error

    class OnDemand(Client):
        def submit(self, *arguments: Any, **keywords: Any) -> Any:
            if not self.cluster.worker_spec:
                _start(self.cluster, jobs)
            return super().submit(*arguments, **keywords)

    # Without TLS, anybody who can reach the scheduler or a worker could run code as the user.
    defaults: dict[str, Any] = {
        "security": True,
        "shared_temp_directory": str(log_directory),
        "job_name": "tvbo",
    }
    no_dashboard = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    settings["scheduler_options"] = no_dashboard | settings.get("scheduler_options", {})
    # The job's memory is the solver's. Dask would pause a worker that came near it.
    extra = ["--memory-limit", "0", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    settings["worker_extra_args"] = [*extra, *settings.get("worker_extra_args", [])]
    log_directory.mkdir(parents=True, exist_ok=True)
    # The solvers are processes of their own, so one Python process can wait for all of a job's.
    fixed: dict[str, Any] = {"processes": 1, "nanny": False, "log_directory": str(log_directory)}
    settings = defaults | settings | fixed
    with SLURMCluster(**settings) as cluster, OnDemand(cluster) as client:
        yield client


def _start(cluster: Any, jobs: int) -> None:
    if shutil.which("sbatch") is None:
        raise FileNotFoundError("There is no sbatch here. Run the study on a node that can submit.")
    cluster.sync(_submit, cluster, [], jobs)


async def _submit(cluster: Any, ended: list[str] | None = None, more: int = 0) -> None:
    """In the cluster's own loop: plan `more` jobs and one for each that has `ended`, and wait
    until all that are planned have been submitted."""
    ended = [name for name in ended or () if name in cluster.worker_spec]
    # Each gets a new name, since Dask cancels a job of the same name as a worker that it has lost.
    for _ in range(len(ended) + more):
        cluster.worker_spec.update(cluster.new_worker_spec())
    for name in ended:
        del cluster.worker_spec[name]
    try:
        await cluster
    except RuntimeError as error:
        for job in cluster.workers.values():
            if job.job_id is None:
                job.status = type(job.status).failed  # or Dask would raise as the cluster closes
        reason = str(error).rpartition("stderr:")[2].strip()
        raise JobRefused(f"Slurm refused a job: {reason}") from error


def _live_jobs() -> set[str] | None:
    """The ids of the user's jobs that wait or run. None, if Slurm does not answer just now."""
    command = ["squeue", "--all", "--noheader", "--format=%i %t", f"--user={getpass.getuser()}"]
    try:
        listed = subprocess.run(
            command, capture_output=True, text=True, check=True, timeout=_PATIENCE
        )
    except (OSError, subprocess.SubprocessError):
        return None
    return {line.split()[0] for line in listed.stdout.splitlines() if line[-3:] != " CG"}
