"""Who starts the processes of a run, inside a SLURM job."""

import os
from typing import Any

from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    TorchElasticEnvironment,
)


def cluster_plugins(trainer: Any, given: list[Any]) -> list[ClusterEnvironment]:
    """Lightning takes the tasks that a job has reserved for processes that `srun` has started."""
    chosen = any(isinstance(plugin, ClusterEnvironment) for plugin in given)
    if chosen or "SLURM_NTASKS" not in os.environ or TorchElasticEnvironment.detect():
        return []
    started = int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))
    if started == 1:
        return [LightningEnvironment()]
    if "SLURM_NTASKS_PER_NODE" not in os.environ:
        raise ValueError(
            f"srun started {started} tasks; give it --ntasks-per-node in place of --ntasks, "
            "or leave srun out"
        )
    if isinstance(trainer.devices, int) and 0 < trainer.devices * trainer.num_nodes != started:
        raise ValueError(
            f"srun started {started} tasks, but trainer.devices × trainer.num_nodes is "
            f"{trainer.devices} × {trainer.num_nodes}; make them agree, or leave srun out"
        )
    return []
