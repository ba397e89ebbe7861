"""What column names mean: the words that loggers use, and the `[input]` lines that name columns."""

import json
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache

from packwatch.logs.header import spelling
from packwatch.logs.sheet import Head
from packwatch.telemetry.errors import BadInput

_TRANSLATIONS = {
    "cell": "单体电池 电池单体 单体 單體 电芯 電芯 セル 셀 zelle zell cellule celda",
    "voltage": "电压 電壓 電圧 전압 spannung tension напряжение",
    "current": "电流 電流 전류 strom courant corriente ток",
    "temp": "温度 溫度 온도 temperatur températur температура",
    "probe": "探针",
    "soc": "荷电状态 ladezustand",
    "limit": "限值 限制 grenzwert",
    "date": "日期 日付 날짜 datum fecha дата",
    "time": "时间 時間 時刻 日時 시간 uhrzeit zeit heure время",
    "pack": "电池包 电池 電池 总 總 팩 배터리 batterie",
    "max": "最高 最大 최대 최고",
    "min": "最低 最小 최소 최저",
    "motor": "电机 電機",
    "number": "编号 序号 代号 系统号 번호",
    "vin": "车架号",
    "plate": "车牌号码 车牌号 车牌 kennzeichen immatriculation matrícula",
    "server": "接收 服务器 入库",
}
_ENGLISH = {word: english for english, words in _TRANSLATIONS.items() for word in words.split()}
_FOREIGN = re.compile(
    "|".join(sorted(_ENGLISH, key=len, reverse=True)).replace("|temperatur|", "|temperature?|")
)
FOREIGN_WORDS = [word for word in _ENGLISH if len(word) > 1]
_CAMEL = re.compile(r"(?<=[a-z])(?=[A-Z])(?<!\bm)(?<![\d_]m)|(?<=[A-Z])(?=[A-Z][a-z]{2})")
# Where `TempMax` has lost its case.
_RUN_TOGETHER = re.compile(r"(?<=temp|volt|tage|ture)(?=max|min)|(?<=max|min)(?=temp|volt|cell)")
_STEPS = {
    r"[(\[_ ](dA|dd?C|100 ?mA)[)\]]?$": 0.1,
    r"[(\[_ ](cA|cC|10 ?mA)[)\]]?$": 0.01,
}
_NAMES_SHOWN = 12
_DAMAGED_ONE_IN = 1000


@lru_cache(maxsize=4096)
def words(name: str) -> str:
    """A name as lower-case English words and numbers: `CellVolt_12(mV)` is `cell volt 12 mv`."""
    name = _CAMEL.sub(" ", unicodedata.normalize("NFKC", name)).lower().replace("%", " percent ")
    name = _RUN_TOGETHER.sub(" ", name)
    name = _FOREIGN.sub(lambda found: f" {_ENGLISH.get(found[0], 'temp')} ", name)
    return " ".join(re.findall(r"[0-9]{1,9}|[^\W\d_]+", name))


def step_in(name: str) -> float:
    """The 0.1 of `Current (0.1A)` or `(dA)`, in A, V or °C; 1 if the name states no such step."""
    name = unicodedata.normalize("NFKC", name)
    if found := re.search(r"(?<![0-9.])0[.,](0*1) ?°?[ACV]\b", name):
        return float(f"0.{found[1]}")
    return next((step for unit, step in _STEPS.items() if re.search(unit, name)), 1.0)


def labels_of(head: Head) -> list[str]:
    """The words of each column, with its unit where that stands apart from its name."""
    return [
        name if not unit or name.endswith(f" {unit}") else f"{name} {unit}"
        for name, unit in zip(map(words, head.names), map(words, head.units), strict=True)
    ]


def common_kinds(kinds: Counter[str]) -> list[str]:
    """The kinds of signal that have too many rows to be damage."""
    least = max(kinds.total() // _DAMAGED_ONE_IN, 2)
    return [kind for kind, count in kinds.items() if count > least]


def firsts(labels: Sequence[str]) -> dict[str, int]:
    """The first column of each name, in order."""
    found: dict[str, int] = {}
    for column, label in enumerate(labels):
        found.setdefault(label, column)
    return found


def families(labels: Sequence[str]) -> dict[str, list[int]]:
    """Columns whose names differ only in their numbers, which are written as `#`.

    Of columns with the very same name, only the first counts.
    """
    found: dict[str, list[int]] = {}
    for label, column in firsts(labels).items():
        if (shape := re.sub(r"[0-9]+", "#", label)) != label:
            found.setdefault(shape, []).append(column)
    return found


def in_numbered_order(labels: Sequence[str], columns: list[int]) -> list[int | None]:
    """A family's columns by their numbers, with None for a number that is skipped."""
    numbers = [[int(n) for n in re.findall(r"[0-9]+", labels[column])] for column in columns]
    varying = [place for place in zip(*numbers, strict=True) if len(set(place)) > 1]
    keys = list(zip(*varying, strict=True)) or [(1,)]
    if len(varying) > 1 and [key[::-1] for key in keys] == sorted(key[::-1] for key in keys):
        return list(columns)  # as in `cell 3 module 1`, where the first number runs fastest
    by_key = dict(zip(keys, columns, strict=False))
    if len(varying) > 1 or max(keys)[0] > 2 * len(keys):
        return [by_key[key] for key in sorted(by_key)]
    return [by_key.get((n,)) for n in range(min(min(keys)[0], 1), max(keys)[0] + 1)]


def named(head: Head, key: str, name: str) -> int:
    """The column that `[input]` names. Raises `BadInput`."""
    for same in (str.strip, spelling):
        for column, own in enumerate(head.names):
            if same(own) == same(name):
                return column
    raise BadInput(f"[input] {key} names {name!r}, which is not among {listing(head.names)}")


def matching(head: Head, key: str, pattern: str) -> list[int]:
    """The columns that an `[input]` pattern means: whole names if any fit. Raises `BadInput`."""
    for match in (re.fullmatch, re.search):
        for flags in (re.NOFLAG, re.IGNORECASE):
            if found := {name: None for name in head.names if match(pattern, name, flags)}:
                return [head.names.index(name) for name in found]
    raise BadInput(f"[input] {key} = '{pattern}' matches none of {listing(head.names)}")


def pattern_for(names: Iterable[str]) -> str:
    """A regular expression for these names, as TOML."""
    escaped = (re.sub(r"[][(){}.*+?^$|\\]", r"\\\g<0>", name) for name in names)
    pattern = "|".join(dict.fromkeys(re.sub(r"[0-9]+", r"\\d+", name) for name in escaped))
    return f"'{pattern}'" if "'" not in pattern and pattern.isprintable() else quoted(pattern)


def quoted(name: str) -> str:
    """A name as a TOML string."""
    return json.dumps(name, ensure_ascii=False)


def listing(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(quoted(name[:60]) for name in names[:_NAMES_SHOWN]) + more


def unsettled(question: str, *choices: str) -> BadInput:
    """An error that ends in the profile lines that would settle it, the likeliest one first."""
    others = ("# or: " + choice.replace("\n", "\n#     ") for choice in choices[1:_NAMES_SHOWN])
    lines = "\n".join([choices[0], *others])
    return BadInput(f"{question}? Say so in a profile (--profile):\n\n[input]\n{lines}")
