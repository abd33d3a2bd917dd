"""The recipe of docs/running.md. It needs dask-jobqueue, and a Slurm on this machine alone."""

import subprocess
import sys
import threading

from commands import batches_in, wait_for
from systems import double_well, simulate
from validation.keeping import FOLDER

import ops_milestoning as ms

SAMPLES = 20_000


def _essence(file):
    result = ms.analyze(file)
    return result.mfpt, result.mfpt_interval, result.force_evaluations


def _shell(*command):
    return subprocess.check_output(command, text=True).split()


def slurm():
    from dask_jobqueue import SLURMCluster
    from distributed import Client

    def cancel_a_worker():
        wait_for(lambda: batches_in(files[1], "roam") > 8)
        _shell("scancel", _shell("squeue", "-h", "-o", "%i", "-t", "running")[0])

    files = [FOLDER.absolute() / f"slurm-{name}" for name in ("local.db", "dask.db", "ended.nc")]
    for file in files:
        file.unlink(missing_ok=True)
    simulate(double_well(), samples=SAMPLES, file=files[0])
    loopback = {"interface": "lo", "scheduler_options": {"dashboard_address": None}}
    loopback |= {"worker_extra_args": ["--no-dashboard"], "log_directory": str(FOLDER)}
    with SLURMCluster(cores=1, processes=1, memory="4GB", walltime="00:20:00", **loopback) as nodes:
        nodes.scale(jobs=2)
        with Client(nodes) as client:
            client.wait_for_workers(2)
            (canceller := threading.Thread(target=cancel_a_worker)).start()
            simulate(double_well(), samples=SAMPLES, file=files[1], executor=client)
            canceller.join()
            print(f"workers left: {len(client.nthreads())}")
    print("with a cancelled job, the same result:", _essence(files[1]) == _essence(files[0]))
    script = f"from systems import *; simulate(double_well(), None, {SAMPLES}, 1, '{files[2]}')"
    command = f'exec {sys.executable} -c "{script}"'
    (job,) = _shell("sbatch", "--parsable", "-o", str(FOLDER / "slurm.log"), "--wrap", command)
    wait_for(lambda: batches_in(files[2], "shots") > 2)
    _shell("scancel", job)
    wait_for(lambda: not _shell("squeue", "-h", "-j", job))
    print("after Slurm's SIGTERM:", [path.name for path in FOLDER.glob("slurm-ended*")])
    simulate(double_well(), samples=SAMPLES, file=files[2])
    print("and resumed, the same result:", _essence(files[2]) == _essence(files[0]))
