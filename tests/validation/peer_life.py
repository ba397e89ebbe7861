"""Life forecasts for measured cells, cut short, with and without the other cells as peers.

Every second cell of a set is cut short and forecast, and then the halves are swapped. A test that
stopped just short of 80% is taken to have ended the cell's life. "Error" is the mean error in the
whole life, "Held" the share of 90% intervals that hold it, and "Width" their median width over the
life. The second table is the service's forecast, for packs that fade as those cells did and whose
estimates have a lingering error; it counts only the packs that were given a date.
"""

from tests.support.real_fade import SETS, bench_forecasts, score, service_forecasts
from tests.validation.markdown import table

LARGE_SETS = ("hust", "tju-nca", "xjtu")


def row(forecasts, name, share):
    """The even cells are cut and the odd ones are their peers, and then the other way round."""
    cells = [name, f"{share:.0%}"]
    for with_peers in (True, False):
        found = [each for first in (0, 1) for each in forecasts(name, share, with_peers, first)]
        cells += [len(found), *(f"{figure:.0%}" for figure in score(found))]
    return cells


if __name__ == "__main__":
    heads = "Cells | Life seen | With peers | Error | Held | Width | Alone | Error | Held | Width"
    cuts = [(name, 0.5) for name in SETS] + [(n, share) for share in (0.3, 0.7) for n in LARGE_SETS]
    table(heads, (row(bench_forecasts, *cut) for cut in cuts))
    table(heads, (row(service_forecasts, name, 0.5) for name in (*LARGE_SETS, "rwth-sanyo48")))
