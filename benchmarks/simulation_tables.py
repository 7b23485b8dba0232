from pathlib import Path

RESULTS = Path(__file__).with_name("simulation_results.json")


def write_tables():
    pass
