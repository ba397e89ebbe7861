"""What a mechanic reads when a per-frame rule is broken."""

from packwatch.health.watch.safety import Breach

_NAMED_CELLS = 6


def word(breach: Breach) -> tuple[str, str]:
    """The alert's summary and action."""
    facts, cells = breach.evidence, _name(breach.cells)
    if breach.type in ("cell_overvoltage", "cell_undervoltage"):
        over = breach.type == "cell_overvoltage"
        others = f", as did {_name(breach.cells[1:])}" if len(breach.cells) > 1 else ""
        action = (
            "Stop charging. Measure the cell with a meter, and check the charger and the balancer."
            if over
            else "Take the load off. Measure the cell with a meter before the pack is charged."
        )
        if facts.get("most_cells"):
            action += " Most cells are past it, so check the profile's chemistry and limits too."
        return (
            f"Cell {breach.cells[0]} {'rose' if over else 'fell'} to {facts['voltage_v']:.3f} V, "
            f"past its limit of {facts['limit_v']} V{others}.",
            action,
        )
    if breach.type == "over_temperature":
        assert isinstance(facts["probes"], list)
        return (
            f"Probe {facts['probes'][0]} reads {facts['temperature_c']:g} °C, above the limit of "
            f"{facts['limit_c']:g} °C.",
            "Stop charging or driving and let the pack cool. Check the cooling and the probe.",
        )
    if breach.type == "thermal_event":
        signs = []
        if "probe" in facts:
            signs.append(f"probe {facts['probe']} shot up to {facts['temperature_c']:g} °C")
        if breach.cells:
            signs.append(f"{cells} suddenly broke away from the pack's voltage")
        return (
            f"Possible thermal runaway: {', and '.join(signs)}.",
            "Get people away from the vehicle, stop any charging and follow your battery fire "
            "procedure. Do not use the pack until it has been inspected.",
        )
    if facts["pattern"] == "zero":
        return (
            f"The reading of {cells} fell to 0 V and stayed there.",
            "Measure with a meter before further use. If the voltage is there, repair the sense "
            "wire, its fuse or the monitoring board; if not, isolate the pack: it is a short.",
        )
    return (
        f"The readings of {cells} jumped by the same amount in opposite directions.",
        "Repair the sense wire or connector between them. The cells are probably sound.",
    )


def _name(cells: tuple[int, ...]) -> str:
    if len(cells) <= 1:
        return "".join(f"cell {cell}" for cell in cells)
    named = [str(cell) for cell in sorted(cells[:_NAMED_CELLS])]
    last = f"{len(cells) - _NAMED_CELLS} more" if len(cells) > _NAMED_CELLS else named.pop()
    return f"cells {', '.join(named)} and {last}"
