"""The best policy for a cost: for one system, or for every point of a study.

`search` decides which policies to try, `descent` improves thousands of them in one compiled loop, and `sqp` and
`projected` are the optax transformations that take its steps.
"""

from qjax.studies.optimizer.call import optimize
from qjax.studies.optimizer.optimum import Optimum
from qjax.studies.optimizer.points import optimize_points, result_columns

__all__ = ["Optimum", "optimize", "optimize_points", "result_columns"]
