"""Warning of a network that will need much memory to train."""

from itertools import pairwise

from pipeline.progress import note
from zdp_core import PolicyNetwork

# Peak bytes for each weight, measured with 25 million: Adam, checkpoints and the export copy them.
_LEARNERS_BYTES, _WORKERS_BYTES = 85, 20


def tell_of_memory(network: PolicyNetwork) -> None:
    sizes = len(network.input_scale), *network.hidden, len(network.output_scale)
    weights = sum(inputs * outputs for inputs, outputs in pairwise(sizes))
    if (learners_gb := weights * _LEARNERS_BYTES / 1e9) > 1:
        note(
            f"warning: policy.hidden makes {weights / 1e6:.0f} million weights. They will take "
            f"about {learners_gb:.1f} GB of memory here, and {weights * _WORKERS_BYTES / 1e9:.1f} "
            "GB in each worker."
        )
