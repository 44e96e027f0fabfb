"""What the filters remember of each UE from one snapshot to the next.

Clutter is the multipath that the scene does not give. The present multipath is what stays while the UE moves by less
than a few decimetres.
"""

from dataclasses import dataclass, replace

from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._positioning.mixture import Mixture


@dataclass(kw_only=True)
class Novelty(Batch):
    """How much each UE's last snapshot added to the ones before it. Each field is [U]."""

    seconds: Tensor  # since the snapshot before
    distance: Tensor  # m since then, with what the UE may have moved unnoticed
    travelled: Tensor  # m since the track began
    is_isolated: Tensor  # true if the snapshot before is too long ago to tell the cycle
    signal_probability: Tensor  # that the snapshot held a signal at all
    clutter_share: Tensor  # of clutter in its float solution's variance; 0 for filters that resolve no cycles
    new_share: Tensor  # the share of its error that earlier snapshots did not have
    guessed_share: Tensor  # the share of the biases' variance whose size the scene does not give
    # The probability that the echoes are not as the scene predicts them, averaged over the present multipath.
    unverified: Tensor

    @classmethod
    def before_first(cls, zeros: Tensor) -> "Novelty":
        """The values for UEs that have had no snapshot yet, from `zeros` [U]."""
        fields = {name: zeros.clone() for name in cls.__dataclass_fields__}
        return cls(**fields | {"is_isolated": zeros == 0, "unverified": zeros + 1})


@dataclass(kw_only=True)
class Tracks(Batch):
    """The filters of U UEs."""

    belief: Mixture  # a Gaussian over the state for each filter, the heaviest first
    is_locked: Tensor  # [U]: only the first filter counts
    pruned: Tensor  # [U]: the share of the mass that the last update dropped, times its `independence`
    float_steps: Tensor  # [U]: the most snapshots for which the ambiguities stay real numbers. At 0 they are whole.
    bias_variance: Tensor  # [U, D + N]: a priori, of the float solution's bias in m² and of each phase's in rad²
    backlash: Tensor  # [U, D] m: the move that has not yet counted as travel, since it may be the velocity's noise
    repeats: Tensor  # [U]: n, how many snapshots have had the present multipath
    independence: Tensor  # [U]: the share of an independent snapshot that the last one was worth
    usual_snr: Tensor  # [U]: a running mean over the last seconds, as a ratio
    novelty: Novelty

    def best(self) -> "Tracks":
        """The tracks with their first filter alone, as a view."""
        return replace(self, belief=self.belief.components(slice(1)))

    def in_use(self) -> "Tracks":
        """The tracks with their first filter alone if all are locked, and else as they are."""
        return self.best() if self.is_locked.all() else self
