"""What a batch scheduler or an MPI launcher says in the environment."""

import os

# What PBS, Torque, LSF and Grid Engine call the cores that they allot.
_ALLOTMENTS = ("NCPUS", "PBS_NUM_PPN", "LSB_DJOB_NUMPROC", "NSLOTS")
# What Open MPI, MPICH and Intel MPI, MVAPICH and Cray's launcher call the number of ranks.
_RANK_COUNTS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "PALS_LOCAL_SIZE")
# Slurm numbers the steps of batch scripts and interactive shells from here.
_FIRST_SPECIAL_STEP = 0xFFFFFFF0


def _number(*names: str) -> int | None:
    """From the first of these variables that holds one. Slurm writes 4 on two nodes as 4(x2)."""
    values = (os.environ.get(name, "").partition(",")[0].partition("(")[0] for name in names)
    return next((int(value) for value in values if value.isdecimal()), None)


def launched_tasks() -> int:
    """How many processes mpiexec or srun started together with this one; at least 1."""
    if count := _number(*_RANK_COUNTS, "SLURM_STEP_NUM_TASKS"):
        return count
    rank, step = _number("PMIX_RANK", "PMI_RANK", "SLURM_PROCID") or 0, _number("SLURM_STEP_ID")
    # A batch script has SLURM_NTASKS too, though it runs only once.
    if rank or (step is not None and step < _FIRST_SPECIAL_STEP):
        return max(_number("SLURM_NTASKS") or 1, rank + 1)
    return 1


def allotted_cores() -> int | None:
    """The cores that a scheduler has given this process; None outside a batch job."""
    allotted, on_node = _number("SLURM_CPUS_PER_TASK"), _number("SLURM_CPUS_ON_NODE")
    if on_node:
        tasks = launched_tasks()
        if tasks > 1:
            local = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_STEP_TASKS_PER_NODE")
            tasks = _number(*local) or tasks
        allotted = min(allotted, on_node) if allotted else max(on_node // tasks, 1)
    return allotted or _number(*_ALLOTMENTS) or None


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1
