"""Estimates from random runs."""

from qjax.analysis.simulation.simulating import Simulation, simulate

__all__ = ["Simulation", "simulate"]
