"""The measure and the category that a title, a column name or a label states for its values."""

import re
from collections.abc import Iterable, Sequence

from claimcast.containers.triangle import Measure
from claimcast.core.formatting import normalize_name
from claimcast.inputs.parsing.names import (
    compact_name,
    infer_basis,
    infer_period_months,
    is_role_name,
    matches_name,
    mentions_total,
    split_camel_case,
)
from claimcast.inputs.parsing.units import parse_unit, strip_unit
from claimcast.inputs.schemas import PAID, PAYMENT_DATE, Vocabulary

CLAIM_NUMBER = (
    "(?:claim|clm|loss|file|case|schadens?|sinistre|dossier)(?:id|no|nr|num|number|nummer|ref|reference|key)|"
    "claim|(?:numero|no|n)(?:de|du)?(?:sinistre|dossier)|id"
)
REINSURANCE_NAME = r"reins\w*|ri|rv|ruck(?:vers\w*)?|reassurance"
TREATY_NAME = (
    r"xo ?l|x ?l|xs|excess of loss|stop loss|quota ?share|qs|surplus|treaty|facultative|retro|"
    r"(?:schaden|summen)?exzedent\w*|quote part|quoten?(?:vertrag|ruckversicherung)?|excedent de sinistres?"
)
MONTH_NAMES = (
    "jan(?:uary?|vier)?", "fe[bv](?:ruary?|rier)?", "mar(?:ch|z|s)?", "a[pv]r(?:il)?", "ma[iy]",
    "jun[ei]?|juin", "jul[iy]?|juil(?:let)?", "aug(?:ust)?|aout", "sept?(?:ember|embre)?",
    "o[ck]t(?:ober|obre)?", "nov(?:ember|embre)?", "de[cz](?:ember|embre)?",
)  # fmt: skip
MONTH_NAME = "|".join(MONTH_NAMES)
ULTIMATE = "ult|ultimates?|ultimo|endstand|final|later|thereafter|ultime"

# In these, "incurred" and "reported" date a claim or qualify a statement. They name no measure.
_NO_AMOUNT = re.compile(
    r"\b(?:incurred|reported|paid|payment) (?:date|year|month|quarter|period)s?\b(?! to date)|"
    r"\b(?:were|was|as|year|month|date|quarter) (?:incurred|reported)\b|incurred but not( reported)?|"
    r"reported (?:in|by|to|on) (?!date)|not reported|\b(?:date|annee) de (?:paiement|reglement)|"
    r"\b(?:excl|excluding|without|ohne|exkl|hors|sans) (?:case )?"
    r"(?:\w*reserve\w*|\w*ruckstellung\w*|provisions?)"
)
_PAYMENTS = rf"{PAID}|\b(?:payes|regles)\b"
_RESERVES = r"\w*reserve[sn]?|\w*ruckstellung(?:en)?|provisions?|psap|rbns|ibnr|case|outstandings?|o ?s"
_PLUS = r"plus|and|incl|including|und|inkl|inklusive|einschl\w*|zzgl|zuzuglich|et|y compris"
_PAID_PLUS_CASE = (
    rf"(?:{_PAYMENTS})\w* (?:\w+ )?(?:{_PLUS}) (?:(?:les|the|claims?|loss|offene) )?(?:{_RESERVES})\b|"
    rf"\b(?:{_RESERVES}) (?:\w+ )?plus \w*(?:{_PAYMENTS})"
)
_MEASURES: dict[Measure, str] = {
    "count": r"(?<!ac)(?<!dis)counts?\b|number of|\bno of\b|anzahl|\bnombre\b|claim numbers",
    "incurred": r"incur|reported|aufwand|aufwendungen|schadelast|^charges?$|\bincd\b|"
    r"^(?:gross |net |booked )?ultimates?\b|"
    r"\bcharges? (?:de|dossier|sinistre|ultime|brute|nette|cumul|totale)|\bencourus?\b|"
    r"paid (?:case|os|o s|outstanding)\b|estimated? (?:of )?(?:\w+ ){0,2}(?:ultimate|"
    r"cumulative)",
    "case": r"case ?(?:reserve|estimate|os\b|o s\b)|^case$|outstanding|\brbns\b|^o ?s$|"
    r"\bo ?s (?:claim|loss|res)|\bunpaid|einzel(?:schaden)?(?:reserve|ruckstellung)|"
    r"\bprovisions? (?:dossier|pour sinistres)|\bpsap\b|"
    r"^(?:provisions|(?:schaden)?(?:reserven|ruckstellungen))$",
    "paid": _PAYMENTS,
}
_MEASURE_TERMS = re.compile(
    r"(?i)\b(?:paid|payments?|incurred|reported|case|reserves?|estimates?|outstanding|rbns|o/?s|zahlungen|"
    r"(?:schaden)?aufwand|schadenzahlungen|paiements|r[eè]glements|charges?|sinistres|cumul[eé]e?s?|"
    r"(?:non-?)?cum(?:ulative)?|incremental|kumuliert|claims?|loss(?:es)?|amounts?|triangles?|development|"
    r"dreieck)\b"
)
_RATIOS = (
    r"factors?|faktor\w*|ratios?|links?|[lc]dfs?|ata|age to (?:age|ult\w*)|pattern|developed|percent\w*|"
    r"quoten?"
)
_SUMMARIES = (
    rf"{_RATIOS}|averages?|avg|mean|median|weighted|wtd|simple|select\w*|chosen|min|max|minimum|maximum|"
    rf"latest|"
    r"diagonal|tail|sigma|std|sd|variance|check|ibnr|reserves?|liabilit\w+|provisions?|durchschnitt|"
    r"mittelwert|"
    r"gewahlt|current estimate|payments|redundancy|deficiency|surplus"
)
_COVER = rf"(?:{REINSURANCE_NAME}|{TREATY_NAME}|r i|reassureurs?)"
_RECOVERY = r"(?:recover\w+|(?:ruck)?erstattung\w*|recuperations?|recouvrements?|remboursements?)"
_REINSURANCE_RECOVERY = (
    rf"{_COVER}(?: claims?| loss| paid)? ?{_RECOVERY}|"
    rf"{_RECOVERY}(?: (?:from|under|on|the|aus|von|vom|der|de|des|du|en|sur|la))* {_COVER}|"
    r"retro ?(?:cessions?|ceded|cedee?s?|zession\w*|zediert\w*)"
)
_REINSURANCE = {
    "gross": r"gross(?! schaden)|brutto\w*|brute?s?|before reinsurance|"
    r"vor (?:ruckversicherung|rv)|avant reassurance",
    "net": r"nets?|netto\w*|nettes?|retained|eigenbehalt|fur eigene rechnung|after reinsurance|"
    r"nach (?:ruckversicherung|rv)|apres reassurance",
    "ceded": r"ceded|cessions?|zediert\w*|zession|cedee?s?|"
    r"(?:reinsurer ?s?|reinsurance|ri) (?:share|recover\w+)|"
    r"anteil (?:der )?ruckversicherer|(?:rv |ruckversicherungs)anteil|part des reassureurs|"
    rf"{_REINSURANCE_RECOVERY}",
}
# In "net of XoL recoveries" and "before retrocession", the ceded amounts only qualify another basis.
_CESSION = rf"(?:{_COVER} )*(?:{_REINSURANCE_RECOVERY}|ced\w+|cessions?)\b"
_CESSION_QUALIFIERS = {
    "gross": rf"\b(?:gross of|brute?s? des?|before|vor|avant) {_CESSION}",
    "net": rf"\b(?:net of|net(?:te)?s? des?|after|less|nach|abzuglich|apres) {_CESSION}",
}
_OTHER_DEDUCTION = (
    r"\b(?:gross|nets?|nettes?|brute?s?) (?:of|de) (?:salvage|subrog|recover|deduct|recours|franchise)"
)
_ACCIDENT = (
    r"accident|occurrence|\bay\b|(?:date|year) of loss|loss (?:date|year)|anfall|schadens?(?:jahr|dat|tag)|"
    r"survenance"
)
_UNDERWRITING = (
    r"\b(?:underwriting|uw|u w|policy) ?(?:year|yr|quarter|qtr|month|period)|\b(?:uwy|uy|yoa|zj)\b|^uw$|"
    r"years? of account|zeichnungs|souscription"
)
# Rows in two categories of one of these sets must not be summed.
_EXCLUSIVE_CATEGORIES = (
    (f"{_REINSURANCE['gross']}|direct", _REINSURANCE["net"], f"{_REINSURANCE['ceded']}|{REINSURANCE_NAME}"),
    (
        r"pay\w*|paid|pmt|\w*zahlung\w*|paiement|reglement",
        r"\w*reserv\w*|res|rsv|rbns|case|outstanding|o ?s|estimates?|\w*ruckstellung\w*|provision|ibnr",
        r"incurred|reported|\w*aufwand",
        "counts?|anzahl",
        r"premiums?|pramien?",
    ),
    (
        "actuals?|observed|histor(?:y|ic|ical|ique)|ist|beobachtet|reel(?:le)?s?|realisee?s?|observee?s?",
        r"budget|plan|forecasts?|expected|project(?:ed|ions?)|prognose|projiziert|hochrechnung|previsions?|"
        "projetee?s?",
    ),
)
# These are never payments, whatever the other rows are. A bare "outstanding" may be a claim's status.
_NO_PAYMENT = (
    r"(?:(?:case|loss|claims?|expense|initial|opening|closing|change (?:in|of)) )*"
    r"(?:(?:schaden|einzel)?(?:reserve[sn]?|ruckstellung(?:en|s)?)(?:anderung|bewegung)?|rsv|rbns|ibnr|"
    r"estimates?|ceded|zediert|(?:case|outstanding|o ?s)(?= ))(?: (?:change|movement|mvmt|adj\w*)s?)?"
)


def infer_measure(texts: Iterable[str]) -> Measure:
    """Return the measure of the first of `texts` that names exactly one."""
    for text in texts:
        normalized = _NO_AMOUNT.sub(" ", split_camel_case(text.replace("+", " plus ").replace("&", " and ")))
        if re.search(_PAID_PLUS_CASE, normalized) and not re.search(_MEASURES["count"], normalized):
            return "incurred"
        measures = [measure for measure, pattern in _MEASURES.items() if re.search(pattern, normalized)]
        is_sum = measures[:2] == ["incurred", "case"]
        if len(measures) == 1 or (measures and (measures[0] == "count" or is_sum)):
            return measures[0]
    return "unknown"


def infer_reinsurance(texts: Iterable[str]) -> str:
    """Return "gross", "net" or "ceded" from the first of `texts` that names exactly one, or else ""."""
    for text in texts:
        normalized = re.sub(_OTHER_DEDUCTION, " ", split_camel_case(text))
        for qualified_basis, qualifier in _CESSION_QUALIFIERS.items():
            normalized = re.sub(qualifier, qualified_basis, normalized)
        bases = [
            basis for basis, pattern in _REINSURANCE.items() if re.search(rf"\b(?:{pattern})\b", normalized)
        ]
        if len(bases) == 1 or (bases[1:] == ["ceded"] and re.search(r"\b(?:of|de) (?:ced|cess)", normalized)):
            return bases[0]
    return ""


def mentions_underwriting_periods(text: str) -> bool:
    """Return whether `text` names underwriting or policy periods, and not accident periods as well."""
    normalized = split_camel_case(text)
    return bool(re.search(_UNDERWRITING, normalized)) and not mentions_accident_periods(text)


def mentions_accident_periods(text: str) -> bool:
    return bool(re.search(_ACCIDENT, split_camel_case(text)))


def describe_column(name: str, vocabulary: Vocabulary) -> str:
    """Return a key that is equal for names with one meaning in any language, or "" if `name` has no role."""
    if matches_name(name, CLAIM_NUMBER):
        return "claim"
    role = next((role for role, names in vocabulary.items() if matches_name(name, names.primary)), None)
    if role is None:
        return compact_name(name) if is_role_name(name, vocabulary) else ""
    if role in ("origin", "development"):
        details = [
            infer_period_months(name),
            mentions_underwriting_periods(name),
            matches_name(name, PAYMENT_DATE),
        ]
        return f"{role} {details}"
    return (
        f"{role} {infer_measure([name])} {infer_basis(name)} {infer_reinsurance([name])} {parse_unit(name)}"
    )


def strip_measure(title: str) -> str:
    """Return `title` without its terms for the measure: "Motor paid claims" gives "Motor"."""
    return " ".join(_MEASURE_TERMS.sub(" ", strip_unit(title).replace("_", " ")).split()).strip(
        " -\u2013:,/()"
    )


def mentions_ratios(text: str) -> bool:
    return bool(re.search(rf"\b(?:{_RATIOS})\b", normalize_name(text))) or "%" in text


def is_summary(label: str) -> bool:
    """Return whether a row's `label` says that it is derived from the rows above."""
    has_summary_term = re.search(rf"\b(?:{_SUMMARIES})\b", normalize_name(label))
    return mentions_total(label) or "%" in label or bool(has_summary_term)


def find_incompatible_values(values: Iterable[str]) -> list[str]:
    """Return one value of each category if `values` mix gross and net, payments and reserves, or the like."""
    texts = {value: split_camel_case(value) for value in values}
    for categories in _EXCLUSIVE_CATEGORIES:
        examples: dict[int, str] = {}
        for value, text in texts.items():
            category = _find_category(text, categories)
            if category is not None:
                examples.setdefault(category, value)
        if len(examples) > 1:
            return [examples[category] for category in sorted(examples)]
    non_payments = [value for value, text in texts.items() if re.fullmatch(_NO_PAYMENT, text)]
    others = [value for value, text in texts.items() if text and not re.fullmatch(_NO_PAYMENT, text)]
    return [others[0], non_payments[0]] if others and non_payments else []


def classify_values(values: Iterable[str]) -> dict[str, str]:
    """Return the category of each of `values` that has one, if they mix payments and reserves or the like.

    A category is named by its first value. Gross, net and ceded amounts are not distinguished.
    """
    texts = {value: split_camel_case(value) for value in values}
    for categories in _EXCLUSIVE_CATEGORIES[1:]:
        indexes = {value: _find_category(text, categories) for value, text in texts.items()}
        if len(set(indexes.values()) - {None}) > 1:
            names = {index: value for value, index in reversed(indexes.items())}
            return {value: names[index] for value, index in indexes.items() if index is not None}
    return {
        value: value
        for value, text in texts.items()
        if re.fullmatch(_NO_PAYMENT, text) and not infer_reinsurance([value])
    }


def _find_category(text: str, categories: Sequence[str]) -> int | None:
    """Return the index of the category that `text` mentions first: "net of reinsurance" is net."""
    matches = [re.search(rf"\b(?:{pattern})\b", text) for pattern in categories]
    starts = [(match.start(), index) for index, match in enumerate(matches) if match]
    return min(starts)[1] if starts else None
