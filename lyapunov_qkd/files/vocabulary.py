"""What the words of a header say of its column. Patterns match lower case without accents."""

import re
import unicodedata

_OF_MARKET = r"(?:(?:delivery|opr|oper|operating|trade|trading|settlement|market|mkt|start) ?)?"
TIME = (
    r"(?:(?:t|ts|time|times|stamp|date|epoch|unix|posix|utc|elapsed|offset|local|relative|rel"
    r"|arrival|in|since|start|zeit|zeitstempel|datum|uhrzeit|tiempo|fecha|hora|temps|heure|tempo"
    r"|tijd|doy|时间|時間|時刻) ?){1,5}"
)
DATE = rf"{_OF_MARKET}(?:dat[ae]|dt|datum|day|tag|fecha|dia|jour|日期|日付|)"
YEAR, MONTH = "year|yr|yyyy|jahr|an+[oe]e?", "month|mon?|monat|mes|mois"
DAY = "day|d[dy]|tag|dia|jour"
HOUR = (
    rf"{_OF_MARKET}(?:end(?:ing)? (?=h))?"
    r"(?:hours?|hr|hh?|he|hb|stunde|hora|heure|ora|uur|godzina|time)"
    r"(?: ?(?:end|ended|ending|begin|beginning|start|starting|of day))?(?: he)?"
)
DAY_OF_YEAR = "doy|day ?of ?(?:the )?year|julian(?: ?day)?|[jy]day"
MINUTE, SECOND = "min|minutes?|minuto", "sec|seconds?|sekunde|segundo|seconde"
PERIOD = (
    rf"{_OF_MARKET}(?:period[eo]?|interval|sp|isp|ptu|quarter(?: hour)?|viertelstunde)"
    r"(?: ?(?:id|no|number))?"
)
TIME_ZONE = r"^(?:time ?zone|tz|zeitzone|zona horaria|fuseau|时区)\b|\b(?:utc|gmt|zone) ?offset"
START = r"\b(?:start\w*|begin\w*|from|von|ab|debut|inicio|desde|van)\b|自$|开始"
END = (
    r"\b(?:end(?:e|ed|time|zeit)?|(?:time)?ending|to|until|stop|bis|fin|hasta|tot)\b"
    r"|(?:interval|period)end|至$|结束"
)
HOUR_ENDING = re.compile(
    r"(?i)(?:hour|hr)[\W_]*end|(?:end[\W_]*of|^end(?:ing)?)[\W_]*hour|(?<![a-z])he(?![a-z])"
)
# Dates and times in such a column are not those of the row.
ASIDE = (
    r"\bnot(?:es?|iz)\b|comment|remark|bemerk|publi|modified|calibrat|expir|revis|export|retriev"
    r"|updated|installed|\blast (?:sync|updat|reset|boot)"
)

# Columns that share a word or a unit with a measure, and are something else.
OTHER = (
    r"error|qber|\bber\b|loss|repetition|\b(?:clock|pulse|dark|sampl\w+|id|type|class|seq\w*)\b"
    r"|buffer|stored|pool|available|remaining|consum"
    r"|\b(?:std(?:d?ev)?|standard dev\w*|variance|uncertainty)\b"
)
INSTRUMENT = (
    r"temp(?:erat\w*)?\b|visibility|attenuation|\bdb\b|humidity|\b(?:phi|mu|iter\w*|index|port)\b"
    r"|status|state|duration|distance|efficiency|latency|time|epoch|\bts\b"
)

KEY = r"key|schl[u]e?ssel|\bcle[fs]?\b|clave|chiav[ei]|chave|sleutel|klucz|密钥|鍵|ключ"
SPENT_KEY = (
    r"\b(?:used|usage|spent|served|drawn)\b|request|demand|withdraw|expired|discard|dropped"
    r"|leak|disclos|verbrauch|consomm|消耗|消費"
)
UNFINISHED_KEY = r"\braw|sift|\broh"
NOT_NEW_KEY = f"{SPENT_KEY}|{UNFINISHED_KEY}"
MADE = r"generat|produc|distill|erzeugt|generier|\bgener[ae]|生成|\bneue|\bfinal\b"
NEW_KEY = rf"{MADE}|\b(?:new|added|secret|secure|skr)\b"
STORE = (
    r"stor(?:e|age)|level|buffer|pool|avail|remain|stock|inventor|balance|reserv|cache|queue"
    r"|occupan|backlog|vault|\b(?:fill\w*|left|unused|held|depth|on hand|ready)\b"
    r"|\b(?:current|free)(?: keys?| bits?| count)*$"
    r"|stand\b|speicher|vorrat|puffer|verf[u]e?gbar|niveau|nivel|livello|disponi|restant|almacen"
    r"|voorraad|剩余|库存|存量|余量|池|残|蓄積"
)
CAPACITY = r"capacity|\bmax\w* (?:keys?|bits?)(?: count)?$"
SETTING = (
    r"\b(?:max(?:im\w+)?|(?<!\d )min(?:im\w+)?|limit|nominal|rated|capacity|config\w*|threshold"
    r"|installed|(?:link|line|port) speed|baud)\b"
)

SIZE = r"size|gro(?:ss|ess)e|taille|tamano|per key|大小"
LENGTH = rf"{SIZE}|length|\blen\b|la?e?nge\b|longueur|longitud|lunghezza|长度|長"
RATE = r"(?:\b|key|bit|ssel)rate\b|\bskr\b|throughput"
KEY_LENGTH = rf"(?:{KEY}|block) ?(?:{LENGTH}|len|bits)|(?:{LENGTH}) d[ei] .*(?:cl|chia)"
KEYS = (
    r"keys\b|key ?(?:count|cnt)|\b(?:n|num|nb|of) ?key\b|anzahl.*ssel|ssel ?(?:an)?zahl"
    r"|(?:erzeugte|generierte|neue) schl\w+ssel\b|\b(?:cles|claves|chiavi|chaves|sleutels)\b"
    r"|密钥个?数|鍵数"
)
MESSAGES = (
    r"^(?:n|anzahl|(?:(?:message|msg|arrival|event|packet)s? ?)?counts?"
    r"|(?:(?:n|no|num|number)(?: of)? ?)?(?:message|msg|arrival|event|packet)s)(?: per .*)?$"
)
HOW_MANY = r"^(?:num|number|count|cnt|qty|quantity|anzahl|nombre)$|\bblocks$|^block (?:count|cnt)$"
ADDED = r"\b(?:new|added|written|pushed|inflow|delta|increment\w*)\b"
PER_ROW = r"\b(?:delta|increment\w*|per(?! link| node)|interval|last)\b"
RUNNING_TOTAL = (
    r"[ck]umul|\bcum\b|accum|acumul|running|counter|lifetime|\bsince\b|so far|to date|za?e?hler"
    r"|compteur|contador|累计|累計|累積"
)
TOTAL = rf"{RUNNING_TOTAL}|tota+l|\b(?:tot|sum|summe)\b|gesamt|总|合計"

REFERENCE = (
    r"set ?point|\b(?:ref\w*|sp|agc|[am]?frr|fcr|reg ?[ad]?|regulation|target|command|cmd)\b"
    r"|signal|dispatch|request|soll|consign[ae]"
)
NOT_POWER = (
    r"\bvolt|spannung|tension|tensao|电压|電圧|price|preis|\b(?:so[ch]|pf|cos|v[abcm]?|u|vrms)\b"
    r"|charge\b|factor|reactive|temperat|strength|quality|loading|efficiency|humidity|score"
    r"|status|flag|enabled|\bmode\b"
)
MONEY = r"\b(?:eur|euros?|usd|gbp|chf|aud|cad|cny|jpy)\b|(?:price|preis|prix|precio|cost)s?$"
MAYBE_NOT_POWER = r"freq|frecuen|current|strom\b|\b[fi]\b"  # but `frequency regulation` is

UNIT = r"^(?:units?|uom|einheit|unite|unidad|unita)$"
SOURCE = (
    r"\b(?:link|node|device|channel|site|station|peer|pair|path|route|source|src|dest\w*|dst|from"
    r"|to|host|system|module|kme|kms|sae|name|id|metric|series|variable|tag|field|measurement"
    r"|area|zone|region|resource|asset|plant|product|direction|terminal|fib(?:er|re)|circuit|trunk"
    r"|feeder|substation|meter|vendor|serial|instrument|sensor|alice|bob|receiver|transmitter"
    r"|unit|ch)(?:s|id)?\b"
    r"|strecke|verbindung|quelle|anlage|standort|knoten|gera?e?t|kanal|liaison|lien|enlace|nodo|链路|节点"
)
OF_ROWS = r"\b(?:id|name|serial|tag|measurement|from|to)\b"  # of those, what may also name a row
OF_ONE_SERIES = r"qber|error|\b(?:run|sample|rep\w*|trial|iter\w*|block|period|interval)\b"
REMARK = (
    r"stat(?:us|e)|\bmode\b|flag|alarm|quality|comment|note|remark|result|event|severity|message"
    r"|info|reason|descr|level|version|resolution|currency|firmware|operator$|session|uptime"
    r"|alert|condition|sync|validity|\b(?:shift|peak|basis)\b"
    r"|health|zustand|etat|estado|day|week|month|year|quarter|weather|season|tariff|状态"
)
SPENT_CELLS = r"consum|withdr|verbrauch|\b(?:used?|spent|served?|drawn?|get|fetch\w*|pop)\b|^out$"
REMARK_CELLS = (
    r"ok|good|bad|up|down|on|off|yes|no|y|n|true|false|normal|warn\w*|error|fail\w*|pass\w*|success"
    r"|degraded|running|idle|info|(?:in)?valid|(?:mon|tues?|wed|thu|fri|sat|sun)(?:\w*day)?"
    r"|run|(?:un)?(?:stable|locked)|align\w*|calibrat\w*|actual|estimated|interpolated"
)


def folded(name: str) -> str:
    """In lower case, and without the accents of Latin letters."""
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", name.casefold()))
