"""Random tables in random layouts, clocks and languages come back exactly, or are refused."""

import random
import re
from datetime import UTC, datetime, timedelta

from monitor.core.errors import InputError
from monitor.core.times import to_nanoseconds

LANGUAGES = [
    # time, date, clock, tag, value, quality, good, bad, device, counter, date's form, am, pm
    "Timestamp|Date|Time|Tag|Value|Quality|Good|Bad|Device|Record|%m/%d/%Y|{} AM|{} PM",
    (
        "Zeitstempel|Datum|Uhrzeit|Variable|Wert|Qualität|Gut|Schlecht|Gerät|Nr.|"
        "%d.%m.%Y|{} vorm.|{} nachm."
    ),
    "Horodatage|Date|Heure|Nom|Valeur|Qualité|Bon|Mauvais|Appareil|N°|%d/%m/%Y|{} AM|{} PM",
    (
        "Fecha y hora|Fecha|Hora|Señal|Valor|Calidad|Buena|Mala|Equipo|Número|"
        "%d/%m/%y|{} a. m.|{} p. m."
    ),
    "Aikaleima|Pvm|Klo|Muuttuja|Arvo|Laatu|Hyvä|Huono|Laite|Nro|%d.%m.%Y|{} ap.|{} ip.",
    "时间戳|日期|时间|位号|数值|质量|好|坏|设备|序号|%Y/%m/%d|上午 {}|下午 {}",
    "일시|날짜|시간|태그|값|품질|양호|불량|장치|번호|%Y. %m. %d.|오전 {}|오후 {}",
    "Дата/время|Дата|Время|Тег|Значение|Качество|Хорошее|Плохое|Устройство|№|%d.%m.%Y|{} AM|{} PM",
]
NAMES = ["FI101", "Kühler", "Druck 2", "温度", "TT-7.PV", "Débit", "pH_out", "Уровень"]
CLOCKS = "iso colons dotted halves apart calendar epoch serial digits zoned elapsed unreadable"
REFUSALS = {"unreadable": r"line \d+: '.+' in the column .* is not a time"}


class Export:
    def __init__(self, seed):
        self.random = pick = random.Random(seed)
        self.words = pick.choice(LANGUAGES).split("|")
        self.clock = pick.choice(CLOCKS.split())
        self.layout = pick.choice(["wide", "flagged", "pairs", "long", "keyed", "panel"])
        if self.clock in ("calendar", "elapsed") and self.layout == "pairs":
            self.layout = "wide"
        if self.clock == "elapsed" and self.layout == "panel":
            self.layout = "long"
        self.separator = pick.choice(",;\t|")
        self.mark = "." if self.separator == "," else pick.choice(".,")
        start = datetime(2021, 1, 1, tzinfo=UTC) + timedelta(minutes=pick.randrange(2_000_000))
        step = timedelta(seconds=pick.choice([1, 10, 60, 900, 3600]))
        self.times = [start + step * row for row in range(pick.randint(6, 40))]
        self.names = pick.sample(NAMES, pick.randint(2, 4))
        self.devices = ["east", "west"] if self.layout in ("keyed", "panel") else [""]
        self.values = {
            (device, name): [
                None if row and pick.random() < 0.1 else round(pick.uniform(-50, 900), 2)
                for row in range(len(self.times))
            ]
            for device in self.devices
            for name in self.names
        }

    def time_heading(self):
        stamp, day, clock = self.words[:3]
        return {
            "apart": [day, clock],
            "calendar": ["Year", "Month", "Day", "Hour", "Minute", "Second"],
            "zoned": [f"{stamp} (GMT+05:30)"],
            "elapsed": [f"{clock} [s]"],
        }.get(self.clock, [stamp])

    def time_cells(self, time):
        form, am, pm = self.words[10:]
        day, half = time.strftime(form), (pm if time.hour > 11 else am).format(f"{time:%I:%M:%S}")
        return {
            "iso": [time.isoformat()],
            "colons": [f"{day} {time:%H:%M:%S}"],
            "dotted": [f"{day} {time:%H.%M.%S}"],
            "halves": [f"{day} {half}"],
            "apart": [day, f"{time:%H.%M.%S}" if "." in form else half],
            "calendar": list(map(str, time.timetuple()[:6])),
            "epoch": [str(int(time.timestamp() * 1000))],
            "serial": [f"{time.timestamp() / 86_400 + 25_569:.10f}".replace(".", self.mark)],
            "digits": [f"{time:%Y%m%d%H%M%S}"],
            "zoned": [f"{time + timedelta(hours=5.5):%Y-%m-%d %H:%M:%S}"],
            "elapsed": [str(int((time - self.times[0]).total_seconds()))],
            "unreadable": [f"{time:%j} of {time:%Y}/{time:%H:%M:%S} on board"],
        }[self.clock]

    def rows(self):
        tag, value, quality, good, bad, device = self.words[3:9]
        hole = self.random.choice(["", "NaN", "#N/A", "-9999"])
        clock, names = self.time_heading(), self.names
        order = list(enumerate(map(self.time_cells, self.times)))[:: self.random.choice([1, -1])]

        def cell(row, name, where=""):
            number = self.values[where, name][row]
            return [hole if number is None else f"{number:.2f}".replace(".", self.mark)]

        def flagged(row, name, where=""):
            missing = self.values[where, name][row] is None
            return ["0", bad] if missing else [*cell(row, name, where), good]

        def each(cells):
            return [one for name in names for one in cells(name)]

        if self.layout == "wide":
            return clock + names, [t + each(lambda n, r=r: cell(r, n)) for r, t in order]
        if self.layout == "flagged":
            heading = clock + each(lambda n: [n, f"{n} {quality}"])
            return heading, [t + each(lambda n, r=r: flagged(r, n)) for r, t in order]
        if self.layout == "pairs":
            body = [each(lambda n, r=r, t=t: t + cell(r, n)) for r, t in order]
            return each(lambda n: [*clock, n]), body
        places = [(r, t, d) for r, t in order for d in self.devices]
        if self.layout == "panel":
            body = [[*t, d, *each(lambda n, r=r, d=d: cell(r, n, d))] for r, t, d in places]
            return [*clock, device, *names], body
        body = [[n, d or "main", *t, *flagged(r, n, d)] for r, t, d in places for n in names]
        if self.random.random() < 0.5:
            body.sort(key=lambda cells: cells[:2])
        return [tag, device, *clock, value, quality], body

    def content(self):
        pick, (heading, body) = self.random, self.rows()
        if pick.random() < 0.3:
            heading = [self.words[9], *heading]
            body = [[str(number), *cells] for number, cells in enumerate(body, 1)]
        title = [f"Report {letter}" for letter in "abcdefghijklmnopqrstuvwxyz"][: len(heading)]
        settings = [["Model", "X-200"], ["Channel", "Gain", "Zero"]]
        settings += [[f"CH{n}", "1", "0"] for n in range(pick.randint(1, 30))]
        above = pick.choice([[], [["Export"], []], [title], settings])
        if self.clock == "elapsed":
            above = [["Start", f"{self.times[0]:%Y-%m-%d %H:%M:%S}"], *above]
        below = pick.choice([[], [], [["Note: filter changed", " valve open", " all well"]]])
        quote = pick.choice(["", '"'])
        text = "".join(
            self.separator.join(f"{quote}{cell}{quote}" for cell in cells) + "\n"
            for cells in (*above, heading, *below, *body)
        )
        encoding = pick.choice(["utf-8", "utf-8-sig", "utf-16"])
        return text.replace("\n", pick.choice(["\n", "\r\n"])).encode(encoding)

    def refusal(self):
        """Return what a refusal must say, if the file gives any cause for one."""
        by_slashes = self.words[10].startswith(("%d/", "%m/"))
        open_dates = by_slashes and all(time.day <= 12 for time in self.times)
        if open_dates and self.clock in ("colons", "dotted", "halves", "apart"):
            return r"line \d+: The date .* is ambiguous"
        return REFUSALS.get(self.clock)


def problem_with(export, read):
    try:
        found = read(export.content())
    except InputError as error:
        return "" if export.refusal() and re.search(export.refusal(), str(error)) else str(error)
    columns = dict(zip(found.tags, map(list, zip(*found.rows, strict=True)), strict=True))
    if columns != {".".join(filter(None, key)): values for key, values in export.values.items()}:
        return f"wrong values, in {found.tags}"
    return (
        "" if found.samples.times.tolist() == list(map(to_nanoseconds, export.times)) else "times"
    )


def test_each_comes_back_exactly_or_is_refused_with_its_cause(read):
    problems = {seed: problem_with(Export(seed), read) for seed in range(300)}
    assert {seed: problem for seed, problem in problems.items() if problem} == {}
