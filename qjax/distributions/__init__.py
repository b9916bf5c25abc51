"""Service times (PH, Fixed) and arrival processes (MAP, MMAP, BMAP)."""

from qjax.distributions.arrival_processes import MAP, MMAP
from qjax.distributions.batch_arrivals import BMAP
from qjax.distributions.catalogue import ARRIVALS, SERVICES, as_arrivals, as_service
from qjax.distributions.fixed_time import Fixed
from qjax.distributions.phase_type import PH

__all__ = ["ARRIVALS", "BMAP", "MAP", "MMAP", "PH", "SERVICES", "Fixed", "as_arrivals", "as_service"]
