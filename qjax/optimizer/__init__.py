"""The best policy for a cost: for one system, or for every point of a study.

`search` decides which policies to try, `descent` improves thousands of them in one compiled loop, and `sqp` and
`projected` are the optax transformations that take its steps.
"""

from qjax.optimizer.call import optimize
from qjax.optimizer.optimum import Optimum
from qjax.optimizer.study_points import optimize_points, result_columns

__all__ = ["Optimum", "optimize", "optimize_points", "result_columns"]
