"""The best policy for a cost: for one system, or for every point of a study.

`search` decides which policies to try, and `steps` improves thousands of them in one compiled loop.
"""

from qjax.optimizer.call import optimize
from qjax.optimizer.optimum import Optimum
from qjax.optimizer.study_points import optimize_points, result_columns

__all__ = ["Optimum", "optimize", "optimize_points", "result_columns"]
