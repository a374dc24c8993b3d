"""What a batch scheduler or an MPI launcher says in the environment.

A *task* is one of the processes that `mpiexec` or `srun` starts together, and its *rank* is its
number among them, from 0. A *step* is Slurm's word for one such launch within a job.
"""

import os

# What PBS, Torque, LSF and Grid Engine call the cores that they allot.
_CORE_COUNTS = ("NCPUS", "PBS_NUM_PPN", "LSB_DJOB_NUMPROC", "NSLOTS")
# What Open MPI, MPICH and Intel MPI, MVAPICH, Cray's launcher and srun call the number of tasks.
# Cray's counts only those on this node.
_TASK_COUNTS = (
    "OMPI_COMM_WORLD_SIZE",
    "PMI_SIZE",
    "MV2_COMM_WORLD_SIZE",
    "PALS_LOCAL_SIZE",
    "SLURM_STEP_NUM_TASKS",
)
# What launchers call the number of tasks on this node.
_LOCAL_TASK_COUNTS = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_STEP_TASKS_PER_NODE")
# What they call the rank of this process.
_RANKS = ("PMIX_RANK", "PMI_RANK", "SLURM_PROCID")
# Slurm numbers the steps of batch scripts and interactive shells from here.
_FIRST_SPECIAL_STEP = 0xFFFFFFF0


def launched_tasks() -> int:
    """Return how many processes mpiexec or srun started, counting this one. It is at least 1."""
    n_tasks = _first_number_in(*_TASK_COUNTS)
    if n_tasks:
        return n_tasks

    rank = _first_number_in(*_RANKS) or 0
    step = _first_number_in("SLURM_STEP_ID")
    started_by_srun = step is not None and step < _FIRST_SPECIAL_STEP
    # A batch script has SLURM_NTASKS too, though it runs only once.
    if rank > 0 or started_by_srun:
        return max(_first_number_in("SLURM_NTASKS") or 1, rank + 1)
    return 1


def allotted_cores() -> int | None:
    """Return how many cores a scheduler has given this process; None outside a batch job."""
    return _slurm_cores() or _first_number_in(*_CORE_COUNTS) or None


def usable_cores() -> int:
    """Return how many cores the operating system lets this process run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0)) or 1
    return os.cpu_count() or 1


def _slurm_cores() -> int | None:
    """Return the cores that Slurm gives each task, or else this task's share of its node's."""
    per_task = _first_number_in("SLURM_CPUS_PER_TASK")
    on_node = _first_number_in("SLURM_CPUS_ON_NODE")
    if not on_node:
        return per_task
    if per_task:
        return min(per_task, on_node)
    return max(on_node // _tasks_on_node(), 1)


def _tasks_on_node() -> int:
    """Return how many tasks share this node. If the launcher does not say, all of them do."""
    n_tasks = launched_tasks()
    if n_tasks == 1:
        return 1
    return _first_number_in(*_LOCAL_TASK_COUNTS) or n_tasks


def _first_number_in(*variables: str) -> int | None:
    """Return the number in the first of these environment variables that holds one."""
    for variable in variables:
        # Slurm lists a number for each node, and writes 4 on two nodes as 4(x2).
        first_entry = os.environ.get(variable, "").partition(",")[0]
        digits = first_entry.partition("(")[0]
        if digits.isdecimal():
            return int(digits)
    return None
