"""Connecting to Dask: a local cluster, a running scheduler, or a batch queue."""

import contextlib
import logging
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from dataclasses import dataclass
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any

from voxstat.errors import InputError, listing, suggest
from voxstat.messages import Log, warn
from voxstat.version import __version__

QUEUES = {
    "slurm": "SLURMCluster",
    "sge": "SGECluster",
    "htcondor": "HTCondorCluster",
    "pbs": "PBSCluster",
    "lsf": "LSFCluster",
}
_SECONDS_TO_CONNECT = 10
_SECONDS_BETWEEN_LOOKS = 0.02


class ClusterError(RuntimeError):
    """Dask failed during a run. Its checkpoints stay, so the run can be resumed."""


@dataclass(frozen=True)
class Cluster:
    client: Any
    shared_folder: Path

    def run(self, calls: list[Callable[[], Any]]) -> Iterator[Any]:
        """The result of each call, in order."""
        from distributed import KilledWorker

        with _noticing_loss(self.client):
            futures = [self.client.submit(call, pure=False) for call in calls]
        for future in futures:
            with _noticing_loss(self.client):
                while not future.done():
                    _pause(self.client)
                error = future.exception() if future.status == "error" else None
                result = None if error else future.result()
            if isinstance(error, KilledWorker):
                raise ClusterError(
                    "Dask workers died again and again on one part of the work. Give them more "
                    "memory or time, or lower --memory."
                )
            if error:
                raise error
            yield result


def _pause(client: Any) -> None:
    """Dask's own ways to wait do not all end when the scheduler goes."""
    if client.status != "running":
        raise ConnectionError
    time.sleep(_SECONDS_BETWEEN_LOOKS)


@contextlib.contextmanager
def _noticing_loss(client: Any) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if client.status == "running" and not isinstance(error, OSError | CancelledError):
            raise
        raise ClusterError(
            "The connection to the Dask scheduler was lost. Start it again, or leave out "
            "--scheduler."
        ) from None


@contextlib.contextmanager
def connected(
    scheduler: str | Mapping[str, Any], jobs: int, work: Path, inputs: list[Path], log: Log
) -> Iterator[Cluster]:
    """A cluster, once its workers are known to see our files."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--scheduler needs Dask: pip install 'dask[distributed]' dask-jobqueue."
        ) from None
    with contextlib.ExitStack() as stack:
        target: Any = scheduler
        refusals: list[str] = []
        count = 0
        if scheduler == "local":
            stack.enter_context(_script_not_imported())
            target = distributed.LocalCluster(
                n_workers=jobs,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                memory_limit=0,
                local_directory=str(work),
                silence_logs=logging.ERROR,
            )
            stack.enter_context(target)
        elif isinstance(scheduler, Mapping):
            target, count = queue_cluster(scheduler, refusals.append)
            stack.enter_context(target).scale(jobs=count)
        try:
            client = stack.enter_context(distributed.Client(target, timeout=_SECONDS_TO_CONNECT))
        except (OSError, ValueError) as error:
            raise InputError(
                f"--scheduler '{scheduler}' cannot be reached ({error}). Give 'local', or an "
                "address as printed by 'dask scheduler'."
            ) from None
        log.say("Waiting for a Dask worker ...")
        _wait_for_a_worker(client, refusals, count, log)
        _check_workers(client, work, inputs)
        yield Cluster(client, work)


@contextlib.contextmanager
def _script_not_imported() -> Iterator[None]:
    """A new process imports its parent's script, and so runs one without a __main__ guard again.

    Workers need nothing of it, and multiprocessing leaves out a module that is named __main__.
    """
    script = sys.modules["__main__"]
    spec = getattr(script, "__spec__", None)
    script.__spec__ = ModuleSpec("__main__", loader=None)
    try:
        yield
    finally:
        script.__spec__ = spec


def _wait_for_a_worker(client: Any, refusals: list[str], submitted: int, log: Log) -> None:
    """`refusals` grows meanwhile, by what the queue says of each job that it does not take."""
    with _noticing_loss(client):
        while not client.nthreads():
            if refusals and len(refusals) >= submitted:
                raise InputError(
                    f"No job could be submitted: {refusals[0]}. Correct the [scheduler] section, "
                    "run where jobs can be submitted, or use --scheduler local."
                )
            _pause(client)
    if refusals:
        log.warn(f"{len(refusals)} of {submitted} jobs could not be submitted: {refusals[0]}.")


def _reporting(job_class: Any, on_refusal: Callable[[str], None]) -> Any:
    """dask-jobqueue only logs a submission that fails. These jobs tell of it."""
    from distributed.deploy.spec import ProcessInterface

    class Job(job_class):
        async def start(self) -> None:
            try:
                await super().start()
            except (OSError, RuntimeError, ValueError) as error:
                on_refusal(" ".join(str(error).split()).rstrip("."))
                await ProcessInterface.start(self)  # or Dask would submit it again

    return Job


def queue_cluster(
    section: Mapping[str, Any], on_refusal: Callable[[str], None] = warn
) -> tuple[Any, int]:
    """The dask-jobqueue cluster that a config's [scheduler] section describes, and its jobs."""
    options = {key.replace("-", "_"): value for key, value in section.items()}
    system = str(options.pop("system", ""))
    count = options.pop("jobs", 1)
    if system not in QUEUES:
        raise InputError(
            f'[scheduler] needs system = "slurm" or the like. {suggest(system, QUEUES)}'
        )
    try:
        import dask_jobqueue
    except ImportError:
        raise InputError("A [scheduler] section needs 'pip install dask-jobqueue'.") from None
    try:
        # Nothing here needs a dashboard, which would listen on every interface.
        listening = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        options["scheduler_options"] = listening | options.get("scheduler_options", {})
        cluster_class = getattr(dask_jobqueue, QUEUES[system])
        job_class = _reporting(cluster_class.job_cls, on_refusal)
        return cluster_class(job_cls=job_class, **options), int(count)
    except (TypeError, ValueError) as error:
        raise InputError(f"dask-jobqueue refuses the [scheduler] section: {error}") from None


def _check_workers(client: Any, work: Path, inputs: list[Path]) -> None:
    token = work / f"token-{uuid.uuid4().hex}"
    token.touch()
    with _noticing_loss(client):
        answers = client.run(worker_check(token, inputs))
    token.unlink()
    if complaints := {worker: text for worker, text in answers.items() if text}:
        raise InputError(
            f"Dask worker {listing(complaints, 2)} {next(iter(complaints.values()))}. Workers need "
            "the same voxstat and a shared file system; put the images and --scratch on it."
        )


def worker_check(token: Path, inputs: list[Path]) -> Callable[[], str]:
    """A function that says what a worker lacks. As a closure it is sent by value, and so runs
    even where voxstat is missing."""
    version = __version__

    def complaint() -> str:
        import importlib.util
        import os

        if not importlib.util.find_spec("voxstat") or __import__("voxstat").__version__ != version:
            return f"does not have voxstat {version} installed"
        if not token.exists() or not os.access(token.parent, os.W_OK):
            return f"cannot see or write {token.parent}"
        for path in inputs:
            if not os.access(path, os.R_OK):
                return f"cannot read {path}"
        return ""

    return complaint
