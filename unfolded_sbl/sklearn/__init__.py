"""`recover` as a scikit-learn estimator."""

from unfolded_sbl.sklearn.regressor import SBLRegressor

__all__ = ["SBLRegressor"]
