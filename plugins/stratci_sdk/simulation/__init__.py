"""How methods behave over many trials of one population's subjects, or of new ones: coverage, width and power."""

from stratci_sdk.simulation.enrolment import Enrolment, Scheme
from stratci_sdk.simulation.run import SimulationUpdate, run_simulation
from stratci_sdk.simulation.setup import Simulation
from stratci_sdk.simulation.summary import Estimate, Summary

__all__ = ["Enrolment", "Estimate", "Scheme", "Simulation", "SimulationUpdate", "Summary", "run_simulation"]
