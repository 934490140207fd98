"""The conversion of a simulation and its updates."""

from __future__ import annotations

from stratci_sdk.errors import InputError
from stratci_sdk.population import Population, table_from_rates
from stratci_sdk.simulation import Enrolment, Estimate, Scheme, Simulation, SimulationUpdate, Summary
from stratci_sdk.simulation.enrolment import BLOCK_SIZE_ERROR
from stratci_sdk.simulation.setup import DEFAULT_REPLICATIONS, check_settings_count, prefix_settings_errors
from stratci_sdk.tables import Table
from stratci_sdk.update import Guarantee, PluginVersion, Target
from stratci_wire import convert
from stratci_wire import inference_pb2 as pb

_SCHEMES = {scheme: getattr(pb, f"ALLOCATION_{scheme.name}") for scheme in Scheme}


def simulation_to_message(simulation: Simulation) -> pb.SimulateRequest:
    population, enrolment = simulation.population, simulation.enrolment
    return pb.SimulateRequest(
        strata=[_stratum_to_message(population, index) for index in range(len(population.tables))],
        settings=[convert.request_to_message(request, with_trial=False) for request in simulation.requests],
        replications=simulation.replications,
        seed=simulation.seed,
        exact=simulation.exact,
        allocation=_SCHEMES[enrolment.allocation] if enrolment else pb.ALLOCATION_UNSPECIFIED,
        block_size=enrolment.get_block_size(population) if enrolment else None,
    )


def simulation_from_message(message: pb.SimulateRequest) -> Simulation:
    """Return the validated simulation. Raises `InputError` with the path of a bad field."""
    tables = tuple(_parse_stratum_table(stratum, f"strata[{index}]") for index, stratum in enumerate(message.strata))
    rates = tuple((s.rates.treated_rate, s.rates.control_rate) if s.HasField("rates") else None for s in message.strata)
    levels = tuple(tuple(stratum.levels) for stratum in message.strata)
    treated = tuple(stratum.treated for stratum in message.strata)
    try:
        population = Population(tables, treated, rates if any(rates) else (), levels if any(levels) else ())
    except InputError as error:
        raise InputError(error.problem, "strata") from None
    check_settings_count(len(message.settings))
    settings = []
    for row, each in enumerate(message.settings):
        if each.HasField("trial"):
            raise InputError("a simulation draws its own trials; leave this out", f"settings[{row}].trial")
        with prefix_settings_errors(row):
            settings.append(convert.settings_from_message(each))
    replications = message.replications if message.HasField("replications") else DEFAULT_REPLICATIONS
    exact = message.exact if message.HasField("exact") else None
    return Simulation(population, tuple(settings), replications, message.seed, exact, _enrolment_from_message(message))


def progress_to_message(update: SimulationUpdate, request: pb.SimulateRequest | None = None) -> pb.SimulateResponse:
    """`request` is that of an earlier response, which saves converting the simulation again."""
    simulation = update.simulation
    return pb.SimulateResponse(
        format_version=convert.FORMAT_VERSION,
        finished=update.finished,
        exact=update.exact,
        done=update.done,
        total=update.total,
        seconds=update.seconds,
        summaries=[
            _summary_to_message(summary, simulation.requests[row].method, simulation.true_values[row])
            for row, summary in enumerate(update.summaries)
        ],
        request=simulation_to_message(simulation) if request is None else request,
    )


def progress_from_message(message: pb.SimulateResponse, simulation: Simulation) -> SimulationUpdate:
    """Raises `InputError` for a message that does not answer this simulation."""
    convert.check_format_version(message.format_version)
    if not message.total or len(message.summaries) != (len(simulation.settings) if message.done else 0):
        raise InputError("there must be one for each of the settings", "summaries")
    summaries = tuple(map(_summary_from_message, message.summaries))
    return SimulationUpdate(simulation, message.exact, message.done, message.total, summaries, message.seconds)


def _enrolment_from_message(message: pb.SimulateRequest) -> Enrolment | None:
    block_size = message.block_size if message.HasField("block_size") else None
    for scheme, number in _SCHEMES.items():
        if message.allocation == number:
            return Enrolment(scheme, block_size)
    if message.allocation:
        known = ", ".join(f"ALLOCATION_{scheme.name} ({number})" for scheme, number in _SCHEMES.items())
        raise InputError(f"unknown value {message.allocation}. Choose from: {known}.", "allocation")
    if block_size is not None:
        raise InputError(BLOCK_SIZE_ERROR, "block_size")
    return None


def _stratum_to_message(population: Population, index: int) -> pb.PopulationStratum:
    table, treated = population.tables[index], population.treated[index]
    levels = population.levels[index] if population.levels else ()
    if rates := population.get_rates(index):
        given = pb.EventRates(subjects=table.subjects, treated_rate=rates[0], control_rate=rates[1])
        return pb.PopulationStratum(treated=treated, rates=given, levels=levels)
    return pb.PopulationStratum(treated=treated, table=pb.Table(**table._asdict()), levels=levels)


def _parse_stratum_table(stratum: pb.PopulationStratum, path: str) -> Table:
    if stratum.HasField("table"):
        table = convert.table_from_message(stratum.table)
        for name, count in table._asdict().items():
            if count < 0:
                raise InputError(f"a count cannot be negative, but this is {count}", f"{path}.table.{name}")
    elif stratum.HasField("rates"):
        try:
            table = table_from_rates(stratum.rates.subjects, stratum.rates.treated_rate, stratum.rates.control_rate)
        except InputError as error:
            raise InputError(error.problem, f"{path}.rates.{error.field}") from None
    else:
        raise InputError("give a table or rates", path)
    if not 0 <= stratum.treated <= table.subjects:
        raise InputError(f"cannot treat {stratum.treated} of {table.subjects} subjects", f"{path}.treated")
    return table


def _summary_to_message(summary: Summary, method: str, true_value: float) -> pb.SimulationSummary:
    def to_message(estimate: Estimate | None) -> pb.SimulatedValue | None:
        return None if estimate is None else pb.SimulatedValue(value=estimate.value, error=estimate.error)

    return pb.SimulationSummary(
        method=method,
        guarantee=convert.enum_to_number(summary.guarantee),
        true_value=true_value,
        coverage=to_message(summary.coverage),
        mean_width=to_message(summary.mean_width),
        power=to_message(summary.power),
        unbounded=summary.unbounded,
        mean_finite_width=to_message(summary.mean_finite_width),
        mean_gap=summary.mean_gap,
        settled=summary.settled,
        mean_seconds=summary.mean_seconds,
        plugins=[pb.PluginVersion(**vars(plugin)) for plugin in summary.plugins],
        refused=to_message(summary.refused),
        refusal_reason=summary.refusal_reason,
        notices=convert.notices_to_messages(summary.notices),
        target=convert.enum_to_number(summary.target),
    )


def _summary_from_message(message: pb.SimulationSummary) -> Summary:
    def to_estimate(value: pb.SimulatedValue) -> Estimate:
        return Estimate(value.value, value.error)

    return Summary(
        convert.enum_from_number(Guarantee, message.guarantee, "summaries.guarantee"),
        tuple(PluginVersion(p.kind, p.name, p.distribution, p.version) for p in message.plugins),
        coverage=to_estimate(message.coverage),
        mean_width=to_estimate(message.mean_width) if message.HasField("mean_width") else None,
        power=to_estimate(message.power),
        unbounded=message.unbounded,
        mean_finite_width=to_estimate(message.mean_finite_width) if message.HasField("mean_finite_width") else None,
        mean_gap=message.mean_gap,
        settled=message.settled,
        mean_seconds=message.mean_seconds,
        refused=to_estimate(message.refused),
        refusal_reason=message.refusal_reason,
        notices=convert.notices_from_messages(message.notices),
        target=convert.enum_from_number(Target, message.target or pb.TARGET_SUBJECTS, "summaries.target"),
    )
