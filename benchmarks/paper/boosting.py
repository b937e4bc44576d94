"""The direct rival to a risk estimate: a tuned gradient-boosted classifier of whether the policy will fail."""

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.model_selection import StratifiedKFold

_DEPTHS = (1, 2, 4)


def tuned_classifier(
    features: np.ndarray, failed: np.ndarray, seed: int, *, most_trees: int = 200
) -> HistGradientBoostingClassifier:
    """The depth and the number of trees are those with the best Brier score in three-fold cross-validation."""

    def fit(rows: np.ndarray | slice, depth: int, trees: int) -> HistGradientBoostingClassifier:
        settings = {"learning_rate": 0.05, "max_features": 0.3, "max_bins": 32, "early_stopping": False}
        classifier = HistGradientBoostingClassifier(max_depth=depth, max_iter=trees, random_state=seed, **settings)
        return classifier.fit(features[rows], failed[rows])

    loss = np.zeros((len(_DEPTHS), most_trees))
    for kept, held in StratifiedKFold(3, shuffle=True, random_state=seed).split(features, failed):
        for row, depth in enumerate(_DEPTHS):
            stages = fit(kept, depth, most_trees).staged_predict_proba(features[held])
            loss[row] += [np.square(stage[:, 1] - failed[held]).sum() for stage in stages]
    row, stage = divmod(int(loss.argmin()), most_trees)
    return fit(slice(None), _DEPTHS[row], stage + 1)
