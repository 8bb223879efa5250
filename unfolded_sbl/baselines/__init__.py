"""What the paper compares with."""

from unfolded_sbl.baselines.amp import amp
from unfolded_sbl.baselines.denoisers import BernoulliGaussian, Denoiser, Gaussian, SoftThreshold
from unfolded_sbl.baselines.ggamp_sbl import ggamp_sbl
from unfolded_sbl.baselines.oracle import support_oracle
from unfolded_sbl.baselines.utamp import utamp

__all__ = [
    "BernoulliGaussian",
    "Denoiser",
    "Gaussian",
    "SoftThreshold",
    "amp",
    "ggamp_sbl",
    "support_oracle",
    "utamp",
]
