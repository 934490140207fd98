"""The settings of every table's cells."""

from benchmarks.reproduce.any_split import AnySplit
from benchmarks.reproduce.experiments import BalancedExperiment, MethodSetting, SimulatedExperiment
from benchmarks.reproduce.monte_carlo import CONFIDENCE_OF_PLAIN_SHARE, MonteCarloExperiment, PlainShareCpt
from stratci_sdk.population import Population
from tests.reference.published import SCENARIOS

REPLICATIONS = 100
RERUN_REPLICATIONS = 50
METHODS = ("wald", "esi", "ws", "cpt", "spt")
COMBINERS = ("fisher", "pearson", "george", "tippett", "stouffer")
#: For the cells that the paper could not compute.
LOW_EFFORT = 0.2
CASE_STUDY_SEEDS = 10
BALANCED_SUBJECTS = (20, 40, 60, 80, 100)
BALANCED_EFFECTS = ((0, 0), (0.2, 0.6), (0.8, 0.8))


def build_population(name):
    return Population(SCENARIOS[name].tables, SCENARIOS[name].treated)


def build_setting(name, column):
    """Return the setting for `column`, a method or a combiner. Fisher's is the default, so it equals that of `cpt`."""
    if column in METHODS:
        return MethodSetting(column, effort=1 if column in SCENARIOS[name].reported else LOW_EFFORT)
    return MethodSetting("cpt", () if column == "fisher" else (("combiner", column),))


def build_simulated(name, column, replications=REPLICATIONS):
    return SimulatedExperiment(build_population(name), build_setting(name, column), replications)


def build_as_in_paper(name, column):
    """Return the experiment that uses the paper's procedure for `column`, or None if that is also ours."""
    if column == "ws":
        return AnySplit(build_population(name), REPLICATIONS)
    if column in ("wald", "esi"):
        return None
    if column == "spt":
        return MonteCarloExperiment(
            build_population(name), MethodSetting("spt"), RERUN_REPLICATIONS, CONFIDENCE_OF_PLAIN_SHARE
        )
    return PlainShareCpt(build_population(name), "fisher" if column == "cpt" else column, REPLICATIONS)


def build_cpt_as_stated(name):
    return MonteCarloExperiment(build_population(name), MethodSetting("cpt"), RERUN_REPLICATIONS)


def build_balanced(subjects, effects, method):
    return BalancedExperiment(subjects, effects, MethodSetting(method), REPLICATIONS)
