from tests.integration.languages import parse_printed_intervals
from tests.plugins.installing import CASE_STUDY, install_example, run_stratci_json
from tests.server.running import start_server


def test_the_node_client_uses_a_plugin_that_only_the_server_has(node_example, tmp_path):
    options = "statistic=unequal-tailed", "lower_share=0.1"
    with start_server(install_example(tmp_path)) as server:
        *_, last = parse_printed_intervals(node_example(server.address, "cpt", *options))
    embedded = run_stratci_json(
        tmp_path, "interval", CASE_STUDY, "--method", "cpt", *(f"--option={o}" for o in options)
    )
    assert last == (embedded["interval"]["lower"], embedded["interval"]["upper"], True)
