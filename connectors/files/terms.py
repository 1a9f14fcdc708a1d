"""What the headings of tables call things, in the languages that plants use.

A message's keys are judged by the shorter lists in `vocabulary`: there, a word such as "data" has
no column under it to show what it means.
"""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

from connectors.readings import vocabulary
from monitor.core.samples import fold
from monitor.plant import Plant


@lru_cache(maxsize=4096)
def term(name: str) -> str:
    """Reduce a heading to its letters and digits, without accents or a remark in brackets.

    >>> term("Qualité (OPC)")
    'qualite'
    """
    letters = unicodedata.normalize("NFD", vocabulary.word(name))
    return unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", letters))


def words(name: str) -> list[str]:
    """Split a heading into its terms.

    >>> words("WindSpeed_max (m/s)")
    ['wind', 'speed', 'max', 'm', 's']
    """
    return [term(w) for w in re.split(r"[\W_]+|(?<=[a-z])(?=[A-Z])", name[:200]) if w]


def named(names: Sequence[str], choices: Sequence[str]) -> list[int]:
    """Return the columns that bear one of these names, the likeliest first."""
    found = [(choices.index(term(n)), c) for c, n in enumerate(names) if term(n) in choices]
    return [column for _, column in sorted(found)]


def known_names(plant: Plant) -> dict[str, str]:
    """Return the plant's tags by their names and aliases, folded."""
    aliases = {fold(alias): name for name, tag in plant.tags.items() for alias in tag.aliases}
    return aliases | {fold(name): name for name in plant.tags}


def _terms(text: str, shared: Sequence[str] = ()) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(term, [*shared, *text.split()])))


CLOCK = _terms(
    """time zeit uhrzeit heure hora ora orario tijd tid aika kellonaika klo czas godzina čas idő
    saat время 时间 時間 時刻 시간 시각 clock timeofday hhmm hhmmss hrmn
    hourminute temps tiempo tempo"""
)
TIME = _terms(
    """tstamp stamp logged sampled recorded when xvalue data dato päivämäärä pvm tarih дата 日期
    日付 日時 日期时间 时间戳 날짜 일시 датавремя fechahora fechayhora dataora dateheure dateetheure
    datumzeit datumuhrzeit datumtijd zeitpunkt aikaleima tidpunkt tidspunkt tijdstip yyyymmdd
    aaaammjj jjjjmmtt""",
    (*vocabulary.TIME, *CLOCK),
)
TAG = _terms(
    """variabile variável variabel zmienna muuttuja nom nombre nome naam namn nazwa nimi etiqueta
    repère señal segnale capteur messpunkt datenpunkt kanal paramètre parámetro messgröße entityid
    tagindex valueid тег параметр имя 变量 变量名 位号 点名 名称 タグ タグ名 태그""",
    vocabulary.TAG,
)
VALUE = _terms(
    """valore waarde värde verdi værdi arvo wartość hodnota érték değer messwert mesure значение
    值 数值 値 값""",
    vocabulary.VALUE,
)
CONFIDENCE = _terms(
    """confidence confidencelevel conf percentgood pctgood konfidenz vertrauen confiance confianza
    confiança confidenza reliability fiabilité fiabilidad betrouwbaarheid достоверность 置信度
    信頼度"""
)
STATUS = _terms(
    "status sts flag q state statut état estado stato zustand tila статус 状态 状態 상태"
)
"""These may be a quality, or the state of a machine."""
DOUBT = _terms("questionable isquestionable bad isbad invalid isinvalid suspect")
"""Flags that are set where a value is bad."""
QUALITY = (
    *_terms(
        """qualité calidad qualità qualidade kwaliteit kvalitet laatu jakość kvalita minőség kalite
        calitate kualitas ποιότητα güte gültigkeit validité validez качество 质量 质量戳 品質 品质
        품질 qc qf dataintegrity""",
        [name for name in vocabulary.QUALITY if name not in STATUS],
    ),
    *CONFIDENCE,
    *DOUBT,
    *STATUS,
)
UNIT = _terms(
    "unité unidad unità unidade eenheid enhet yksikkö jednostka единица 单位 単位 단위",
    vocabulary.UNIT,
)
DEVICE = _terms(
    """measurement device asset equipment source host machine station stations site plant line area
    location room zone well turbine inverter meter logger node plc controller pump tank phase
    serial sensor channel instrument element gerät anlage maschine standort appareil équipement
    stn dispositivo equipo estación устройство 设备 装置"""
)
REMARK = _terms(
    """note notes remark remarks comment comments annotation description descr desc text message
    bemerkung hinweis kommentar beschreibung anmerkung remarque commentaire nota observaciones
    descripción opmerking примечание 备注 備考"""
)
CIRCUMSTANCE = _terms(
    """batch lot run trial test cycle campaign order recipe product grade shift operator user mode
    alarm event marker charge schicht""",
    (*REMARK, *STATUS),
)
"""These describe a moment of a series, and do not tell one series from another."""
NUMBERING = _terms(
    """no nr nro num number n i id idx index row line record rec sample scan sweep seq sequence step
    obs observation counter count cnt frame point entry item reading cycle tick rn lfd nummer zeile
    satz datensatz numéro ligne número riga indice номер 序号 编号 番号 번호 unnamed level lp pk
    udi registro enregistrement messung packet volgnummer sıra"""
)
LABEL = _terms(
    """class classes classlabel classid label labels anomaly anomalies anomalous isanomaly outlier
    changepoint fault faulty isfault faultnumber faulttype faultclass faultid faultlabel
    anomalylabel anomalyflag attack isattack attflag groundtruth machinefailure failuretype target
    category klasse classe clase класс 类别 标签 ラベル anomalie anomalía abnormal failure isfailure
    fehlerklasse ytrue"""
)
CALENDAR = {
    "year": _terms("year yr yy yyyy jahr année an año ano anno jaar år vuosi rok год 年 년"),
    "month": _terms("month mon mo mm monat mois mes mese maand månad kuukausi miesiąc месяц 月 월"),
    "day": _terms(
        """day dd dy dayofmonth doy dayofyear julianday jday tag jour día giorno dag päivä dzień
        день 日 일"""
    ),
    "hour": _terms(
        """hour hr hh h hours hourending he hourofday stunde std heure hora ora uur timme tunti
        godzina час 时 時 시"""
    ),
    "minute": _terms("minute minutes min mi mn mm minuto minuut minuutti minuta минута 分 분"),
    "second": _terms(
        "second seconds sec ss s sekunde sek seg seconde segundo secondo секунда 秒 초"
    ),
    "ms": _terms("ms msec msecs millisecond milliseconds millis milli millitm millisekunden"),
    "us": _terms("us µs usec microsecond microseconds"),
}
ZONE = _terms("timezone tz tzcd utcoffset gmtoffset tzoffset zeitzone fuseauhoraire zonahoraria")


def is_device(name: str) -> bool:
    """Whether a column says where a reading comes from: "Device", "host_name", "Station ID"."""
    return re.sub(r"(?<=.{3})(id|name|no|nr|number|code)$", "", term(name)) in DEVICE


def is_key(name: str) -> bool:
    """Whether a column's name says that it tells series apart."""
    return is_device(name) or term(name) in (*TAG, *UNIT)


def is_circumstance(name: str) -> bool:
    return any(word in CIRCUMSTANCE for word in (term(name), *words(name)))


def is_about_time(name: str) -> bool:
    """Whether any word of a heading means a date or a time."""
    parts = [word for word in words(name) if len(word) > 2 and word != "data"]
    return any(word in TIME for word in (term(name), *parts))
