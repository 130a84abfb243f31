"""What the words of a header say of its column. Patterns match lower case without accents."""

import re
import unicodedata

from lyapunov_qkd.files.table import DataColumn

# Columns that share a word or a unit with a measure, and are something else.
OTHER = (
    r"error|qber|\bber\b|loss|repetition|\b(?:clock|pulse|dark|sampl\w+|id|type|class|seq\w*)\b"
    r"|buffer|stored|pool|available|remaining|consum"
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
MADE = r"generat|produc|distill|erzeugt|generier|\bgener[ae]|生成"
NEW_KEY = rf"{MADE}|\b(?:new|added|final|secret|secure|skr)\b|\bneue"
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

# Words that leave `key` as plain as it was.
FILLER = (
    r"\b(?:qkd|quantum|link|alice|bob|of|the|de|di|no|nb|num|number|count|cnt|anzahl|nombre|numero"
    r"|each|bits?|bytes?|blocks?|\w|\w*\d\w*)\b|个?数量?"
)

SIZE = r"size|gro(?:ss|ess)e|taille|tamano|per key|大小"
LENGTH = rf"{SIZE}|length|\blen\b|la?e?nge\b|longueur|longitud|lunghezza|长度|長"
HOW_MANY = (
    r"^(?:n|num|number|count|cnt|qty|quantity|anzahl|nombre)$|\bblocks$|^block (?:count|cnt)$"
)
ADDED = r"\b(?:new|added|written|pushed|inflow|delta|increment\w*)\b"
INCREMENT = rf"{ADDED}|\b(?:per(?! link| node)|interval|last)\b"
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
    r"|feeder|substation|meter)s?\b"
    r"|strecke|verbindung|knoten|gera?e?t|kanal|liaison|lien|enlace|nodo|链路|节点"
)
REMARK = (
    r"stat(?:us|e)|mode|flag|alarm|quality|comment|note|remark|result|event|severity|message"
    r"|health|zustand|etat|estado|time ?zone|zeitzone|day|状态"
)
SPENT_CELLS = r"consum|withdr|verbrauch|\b(?:used?|spent|served?|drawn?|get|fetch\w*|pop)\b|^out$"
ADDED_CELLS = rf"{MADE}|\b(?:new|add(?:ed)?|put|push\w*|stored?)\b|^in$"
REMARK_CELLS = (
    r"ok|good|bad|up|down|on|off|yes|no|y|true|false|normal|warn\w*|error|fail\w*|pass\w*|success"
    r"|degraded|running|idle|info|(?:in)?valid|(?:mon|tues?|wed|thu|fri|sat|sun)(?:\w*day)?"
)


def says(column: DataColumn, pattern: str) -> bool:
    """Whether the column's name holds the pattern."""
    return bool(re.search(pattern, folded(column.name)))


def folded(name: str) -> str:
    """In lower case, and without the accents of Latin letters."""
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", name.casefold()))
