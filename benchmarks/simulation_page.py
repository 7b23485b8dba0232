"""Write every study's stored results into docs/simulation.md, and draw them: python benchmarks/simulation_page.py."""

import re
from pathlib import Path

import exposures_study
import extrapolation_study
import hazard_ratio_study
import lifetime_study
import simulation_tables
import smoothing_study
import worlds_study
import worlds_tables
from studying import stored

PAGE = Path(__file__).parent.parent / "docs" / "simulation.md"
_PLACE = re.compile(r"(<!-- written by benchmarks/simulation_page\.py: (.*?) -->\n).*?(<!-- end -->)", re.DOTALL)


def page():
    tables = worlds_tables.tables(stored(worlds_study.RESULTS))
    tables |= simulation_tables.tables(stored(simulation_tables.RESULTS))
    tables["hazard ratios"] = hazard_ratio_study.tables(stored(hazard_ratio_study.RESULTS))
    tables["lifetime means"] = extrapolation_study.table(stored(extrapolation_study.RESULTS))
    tables["time in states"] = lifetime_study.table(stored(lifetime_study.RESULTS))
    tables["several exposures"] = exposures_study.table(stored(exposures_study.RESULTS))
    tables["smooth effect"] = smoothing_study.table(stored(smoothing_study.RESULTS))
    text = _PLACE.sub(lambda place: f"{place[1]}\n{tables.pop(place[2])}\n\n{place[3]}", PAGE.read_text())
    assert not tables, f"The page has no place for {list(tables)}."
    return text


if __name__ == "__main__":
    PAGE.write_text(page())
    pictures = {"worlds.png": worlds_tables.draw_coverage, "methods.png": worlds_tables.draw_two_worlds}
    for name, draw in pictures.items():
        draw(stored(worlds_study.RESULTS)).savefig(
            PAGE.parent / "pictures" / name, dpi=100, metadata={"Software": None}
        )
