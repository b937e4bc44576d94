"""Ridge regression that picks its own penalty, with out-of-fold forecasts."""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ..data.conversion import to_numpy

_PENALTIES = np.logspace(-2, 5, 15)


class Ridge(NamedTuple):
    """The forecast `x @ slopes` for centred `x` and `y`, and each training row's forecast from the other folds."""

    slopes: Tensor  # [q, p]
    out_of_fold: Tensor  # [n, p]

    @classmethod
    def of(cls, x: Tensor, y: Tensor, folds: int, seed: int) -> Self:
        """Fit rows in standard units, with the penalty whose leave-one-out error is least."""
        if len(y) < 2:
            return cls(y.new_zeros(x.shape[1], y.shape[1]), torch.zeros_like(y))
        from sklearn import linear_model, model_selection

        inputs = to_numpy(x)
        outputs = to_numpy(y)
        whole = linear_model.RidgeCV(_PENALTIES).fit(inputs, outputs)
        splits = model_selection.KFold(min(folds, len(y)), shuffle=True, random_state=seed % 2**32)
        forecasts = model_selection.cross_val_predict(linear_model.Ridge(whole.alpha_), inputs, outputs, cv=splits)
        slopes = torch.from_numpy(whole.coef_.reshape(y.shape[1], x.shape[1]).T.copy())
        return cls(slopes.to(y.device), torch.from_numpy(forecasts.reshape(y.shape)).to(y.device))
