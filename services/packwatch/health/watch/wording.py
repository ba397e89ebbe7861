"""What a mechanic reads when the watch raises an alert."""

from packwatch.health.watch.terms import HIGHEST, LOWEST, Breach, cells_among, probes_among

# A summary must fit in a pager's line. The alert's `cells` lists them all.
_MOST_NAMED = 6
_EXTREMES = {HIGHEST: "the highest cell", LOWEST: "the lowest cell"}
_CHECK_BOARD = "Check the sense wires, their connector and the monitoring board."
_CHECK_PROBE = "The BMS cannot see heat there. Check the probe, its wire and its connector."
_CHECK_GATEWAY = "Check the link from the BMS to the gateway, and how the gateway decodes it."

# By pattern: the summary, in which {it} stands for the channels; and the action.
_SENSOR_FAULTS = {
    "zero": (
        "The reading of {it} fell to 0 V and stayed there.",
        "Measure with a meter before further use. If the voltage is there, repair the sense "
        "wire, its fuse or the monitoring board; if not, isolate the pack: it is a short.",
    ),
    "opposite": (
        "The readings of {it} jumped by the same amount in opposite directions.",
        "Repair the sense wire or connector between them. The cells are probably sound.",
    ),
    "board": (
        "The readings of {it} left the pack's voltage together, as those of a failing board do.",
        "Measure the module with a meter before further use. If it is sound, check its board.",
    ),
    "wrapped": (
        "The reading of {it} drops to nearly nothing on passing 4.095 V: its top bit is lost.",
        "Mend the decoder. Until then no overvoltage can be seen.",
    ),
    "leapt": (
        "The reading of {it} leapt to {temperature_c:g} °C and did not climb on, and no other "
        "channel answered it.",
        "Check for heat there before further use. If there is none, repair the probe or its "
        "wire; in a frost, check how the gateway decodes temperatures below zero.",
    ),
    "stuck": ("The reading of {it} stands still while the other probes move.", _CHECK_PROBE),
    "dropout": ("Nothing is being read from {it}.", ""),
    "out_of_range": ("Only impossible values are being read from {it}.", ""),
    "frozen": (
        "Every cell voltage stands still while the pack is in use, so no cell is being watched.",
        _CHECK_GATEWAY,
    ),
    "stale": (
        "Many frames repeat the cell voltages of the frame before, beside a new current.",
        "Those voltages are left out. Have the gateway send each reading once, as it is taken.",
    ),
    "current": (
        "The current {how}, which the cell voltages contradict.",
        "Those readings are kept out of the estimates. Check the current sensor, and how the "
        "gateway decodes it.",
    ),
    "shared_id": (
        "Two vehicles seem to be sending under this pack's id: its frames alternate between two "
        "states.",
        "Give each pack its own id. Until then nothing is learnt from these frames.",
    ),
    "clock": (
        "The vehicle's clock is wrong or has jumped: {how}.",
        "Set the gateway's clock. These frames are watched for safety, but nothing is learnt "
        "from them, and the times of alerts may be wrong.",
    ),
}


def word(breach: Breach) -> tuple[str, str]:
    """The alert's summary and action."""
    facts, channels = breach.evidence, breach.channels
    match breach.type:
        case "cell_overvoltage" | "cell_undervoltage":
            return _voltage_limit(breach)
        case "over_temperature":
            return (
                f"{_probes(channels[:1]).capitalize()} reads {facts['temperature_c']:g} °C, above "
                f"the limit of {facts['limit_c']:g} °C.",
                "Stop charging or driving and let the pack cool. Check the cooling and the probe.",
            )
        case "thermal_event":
            return _thermal_event(breach)
        case "over_current":
            assert isinstance(facts["current_a"], float)
            doing = "discharged" if facts["current_a"] > 0 else "charged"
            return (
                f"The pack is being {doing} at {abs(facts['current_a']):g} A, above its limit of "
                f"{facts['limit_a']:g} A.",
                "Take the load or the charger off. Check why the BMS did not limit the current, "
                "and look for signs of heat at the busbars, fuse and contactors.",
            )
        case "cold_charge":
            assert isinstance(facts["current_a"], float)
            return (
                f"The pack is being charged at {-facts['current_a']:g} A while it is at "
                f"{facts['temperature_c']:g} °C, which can plate lithium in its cells.",
                "Stop or slow the charge until the pack is warm. Check its heater, and why the BMS "
                "did not limit the current.",
            )
        case "transient_short":
            assert isinstance(facts["dip_v"], float)
            return (
                f"{_cells(channels).capitalize()} has dipped below the pack and recovered "
                f"{facts['episodes']} times, last by {facts['dip_v'] * 1000:.0f} mV for "
                f"{facts['duration_s']:g} s, with no load to explain it. It may be shorting.",
                "Park the vehicle away from others and inspect the cell and its wiring for a "
                "short. Check that its balancing resistor is not switching on by mistake.",
            )
    summary, action = _SENSOR_FAULTS[str(facts["pattern"])]
    named = _cells(channels) or _probes(channels)
    if facts.get("all"):
        named = "the probes" if probes_among(channels) else "the cells"
    action = action or (_CHECK_PROBE if probes_among(channels) else _CHECK_BOARD)
    return summary.format(it=named, **facts), action


def _voltage_limit(breach: Breach) -> tuple[str, str]:
    facts, over = breach.evidence, breach.type == "cell_overvoltage"
    others = f", as did {_cells(breach.channels[1:])}" if len(breach.channels) > 1 else ""
    action = (
        "Stop charging. Measure the cell with a meter, and check the charger and the balancer."
        if over
        else "Take the load off. Measure the cell with a meter before the pack is charged."
    )
    if facts.get("most_cells"):
        action += " Most cells are past it, so check the profile's chemistry and limits too."
    return (
        f"{_cells(breach.channels[:1]).capitalize()} {'rose' if over else 'fell'} to "
        f"{facts['voltage_v']:.3f} V, past its limit of {facts['limit_v']} V{others}.",
        action,
    )


def _thermal_event(breach: Breach) -> tuple[str, str]:
    facts, signs = breach.evidence, []
    if "probe" in facts and "lead_c" in facts:
        signs.append(f"probe {facts['probe']} is climbing away from the others")
    elif "probe" in facts:
        signs.append(f"probe {facts['probe']} shot up to {facts['temperature_c']:g} °C")
    if cells := _cells(breach.channels):
        signs.append(f"{cells} suddenly broke away from the pack's voltage")
    return (
        f"Possible thermal runaway: {', and '.join(signs)}.",
        "Get people away from the vehicle, stop any charging and follow your battery fire "
        "procedure. Do not use the pack until it has been inspected.",
    )


def _cells(channels: tuple[int, ...]) -> str:
    extremes = " and ".join(_EXTREMES[channel] for channel in channels if channel in _EXTREMES)
    return _listed("cell", list(cells_among(channels))) or extremes


def _probes(channels: tuple[int, ...]) -> str:
    return _listed("probe", probes_among(channels))


def _listed(noun: str, numbers: list[int]) -> str:
    if len(numbers) <= 1:
        return "".join(f"{noun} {number}" for number in numbers)
    named = [str(number) for number in sorted(numbers[:_MOST_NAMED])]
    last = f"{len(numbers) - _MOST_NAMED} more" if len(numbers) > _MOST_NAMED else named.pop()
    return f"{noun}s {', '.join(named)} and {last}"
