"""An exact test of whether one way of deciding does better than another in the same rows."""


def sign_test(better: int, worse: int) -> float:
    """The chance of being better this often, among the rows that differ, if better and worse were equally likely.

    On failures this is McNemar's exact one-sided test.

    >>> sign_test(5, 0), sign_test(0, 0)
    (0.03125, 1.0)
    """
    from scipy.special import bdtrc

    return float(bdtrc(better - 1, better + worse, 0.5)) if better else 1.0
