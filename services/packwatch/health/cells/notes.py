"""What a fit assumed or noticed, in sentences for the report."""

from packwatch.health.cells.cell_model import CellModel, fits_rating
from packwatch.health.cells.fit import PackFit
from packwatch.health.cells.reported import ASSUMED_FULL_SOC, has_been_full


def fit_notes(fit: PackFit, assumed: CellModel, current_sign: float) -> list[str]:
    notes, rated_ah = [], assumed.rated_capacity_ah
    if assumed.profile.chemistry is None:
        family = {"lfp": "LFP", "lto": "LTO"}.get(assumed.chemistry, "NMC or another layered oxide")
        notes.append(f"No chemistry was given. The voltages look like {family}.")
    if current_sign < 0:
        notes.append(
            "The current is positive on charge: the voltages rise with it. Its sign was reversed "
            "for the estimates; please correct it in the mapping or the profile's [input]."
        )
    if (capacity := fit.capacity) is not None:
        if sources := [f"{name} ({ah:.4g} Ah)" for name, ah in capacity.sources.items()]:
            discord = " They disagree, and its interval is wider for it." * capacity.discordant
            against = " and ".join(sources)
            notes.append(f"Capacity rests on the charge counted against {against}.{discord}")
        if capacity.gauge_counts_rating:
            notes.append(
                "The BMS's SOC moves just as the rating would have it. Either the pack is as new, "
                "or the BMS counts against the rating and shows no ageing."
            )
        if rated_ah and not fits_rating(capacity.value, rated_ah):
            notes.append(
                f"The profile's rating of {rated_ah:g} Ah cannot be right: the pack holds about "
                f"{capacity.value:.3g} Ah. The rating is not used. Check rated_capacity_ah, and "
                "the unit of the current."
            )
    if len(fit.terms) and not has_been_full(fit):
        notes.append(
            "No full charge has been seen lately. SOC at full is for a charge that takes the "
            f"highest cell to {ASSUMED_FULL_SOC:.0%}."
        )
    return notes
